//! Giving `backend-timeout` to a command that larder does not know, such as a module's, unless it blocks.

use std::rc::Rc;

use tokio::time::{Instant, timeout, timeout_at};

use crate::backend::connecting::connection::timed_out;
use crate::backend::{Link, PendingReply, Pool, is_unavailable, unavailable};
use crate::metrics::Counter;
use crate::resp::{Frame, command};

/// Before this release, `COMMAND` does not say which commands block.
const FIRST_WITH_BLOCKING_FLAG: u16 = 7;
/// No module has a longer name, and what follows is left out of the question.
const LONGEST_NAME: usize = 256;

impl Pool {
    /// For a command that was sent as one that may block, on a link that nobody else is using. The server is asked
    /// about it only once it has been slow, so a quick one costs no question.
    pub fn limit_unless_blocking(self: &Rc<Self>, link: &Rc<Link>, name: &[u8], reply: &Rc<PendingReply>) {
        let question = command(&[b"COMMAND", &b"INFO"[..], &name[..name.len().min(LONGEST_NAME)]]);
        let pool = self.clone();
        let link = link.clone();
        let reply = reply.clone();
        tokio::task::spawn_local(async move {
            let limit = pool.router.backend.timeout;
            let deadline = Instant::now() + limit;
            if timeout(limit / 2, reply.done()).await.is_ok() {
                return;
            }
            let answer = timeout_at(deadline, pool.ask_node(&link.node, &question)).await;
            if !answer.is_ok_and(|answer| may_block(&answer, &link))
                && timeout_at(deadline, reply.done()).await.is_err()
            {
                pool.router.recorder.add(Counter::BackendErrors, 1);
                link.fail(&unavailable(&link.node, timed_out(limit)));
            }
        });
    }
}

/// A server that is there, but will not say, gets the benefit of the doubt.
fn may_block(answer: &Frame, link: &Link) -> bool {
    match answer.children().next() {
        None => !is_unavailable(&answer.0),
        Some(entry) if entry.is_null() => false,
        Some(entry) => link.facts.version.0 < FIRST_WITH_BLOCKING_FLAG || has_blocking_flag(&entry),
    }
}

/// An entry's third element is its flags, and its tenth its subcommands' entries.
fn has_blocking_flag(entry: &Frame) -> bool {
    let subcommands = entry.children().nth(9).unwrap_or_default().children();
    let mut flags = [entry.clone()].into_iter().chain(subcommands).filter_map(|entry| entry.children().nth(2));
    flags.any(|flags| flags.children().any(|flag| flag.text() == b"blocking"))
}
