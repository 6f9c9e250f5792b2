//! A command that runs as a future, and its place among the replies.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::Context;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::client::Client;
use crate::command::{Execution, Replies};
use crate::leasing::WaitState;
use crate::resp::Outbox;

#[derive(Default)]
pub struct Job {
    pub wait_state: Rc<WaitState>,
    reply: RefCell<Option<Outbox>>,
    /// The size of its request, which it keeps in memory.
    pub weight: usize,
}

impl Job {
    pub fn is_finished(&self) -> bool {
        self.reply.borrow().is_some()
    }

    pub fn take_reply(&self) -> Outbox {
        self.reply.take().unwrap_or_default()
    }

    /// Whether the commands behind it may run: it has finished, or is waiting for a load.
    pub fn is_settled(&self) -> bool {
        self.is_finished() || self.wait_state.is_parked()
    }
}

/// A job, and the future that gives it its reply.
pub struct Running {
    pub job: Rc<Job>,
    pub future: LocalBoxFuture<'static, ()>,
}

impl Running {
    pub fn new(command: impl Future<Output = Outbox> + 'static) -> Self {
        Self::finishing(Rc::default(), command)
    }

    /// One of larder's own commands.
    pub fn own(client: &Client, execution: Execution, replies: Replies) -> Self {
        let job = Rc::new(Job { weight: execution.size(), ..Job::default() });
        if client.must_not_wait.get() {
            job.wait_state.interrupt();
        }
        let executor = client.executor(job.wait_state.clone());
        Self::finishing(job, execution.finish(executor, replies))
    }

    /// A job that only holds a reply back, and so counts as waiting from the start.
    pub fn waiting<F>(weight: usize, wait: impl FnOnce(Rc<WaitState>) -> F) -> Self
    where
        F: Future<Output = Outbox> + 'static,
    {
        let job = Rc::new(Job { weight, ..Job::default() });
        let wait = wait(job.wait_state.clone());
        Self::finishing(job, wait)
    }

    fn finishing(job: Rc<Job>, command: impl Future<Output = Outbox> + 'static) -> Self {
        let finished = job.clone();
        // An async block would hold the command twice.
        let future = Box::pin(command.map(move |reply| drop(finished.reply.replace(Some(reply)))));
        Self { job, future }
    }

    /// Lets it go on. True once it has settled.
    pub fn advance(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.job.is_finished() {
            let _ = self.future.as_mut().poll(cx);
        }
        self.job.is_settled()
    }
}
