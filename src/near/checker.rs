//! Sending the checks that are asked of one tracking connection.
//!
//! Any reply shows that the notices before it have been heard. What Redis sends no notice of must be asked: whether
//! the database was swapped, whether the user still has its rights, and whether the node still owns its slots.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::check_queue::{CheckRequest, CheckResult, OpenCheck};
use super::connection::Connection;
use super::piggyback::Piggyback;
use super::rights::Rights;
use super::{Moment, Scope};
use crate::backend::{Expect, PendingReply, is_unavailable};
use crate::config::NearMode;
use crate::resp::{Encode, Frame};
use crate::stored::{CatchUp, CatchUpError, LedgerReader, Position, value};

const PING: Bytes = Bytes::from_static(b"*1\r\n$4\r\nPING\r\n");
/// A withdrawn right ends hits within a second, of which `relaxed` spends nearly all on trusting a check.
const RIGHTS_ASKED_AFTER: Duration = Duration::from_millis(500);
const RIGHTS_ASKED_AFTER_IF_RELAXED: Duration = Duration::from_millis(20);
const MOST_CATCH_UPS: usize = 4;

pub struct Checker {
    connection: Rc<Connection>,
    ledger: LedgerReader,
    /// What the node said of the Cluster's slots before anything was read from it.
    slots: Option<Frame>,
    rights_asked_after: Duration,
    rights_due: Cell<Moment>,
    /// Whether the next check of the ledger must read it, to show the user's right to it.
    is_ledger_due: Cell<bool>,
    /// The last catch-up, and how many notices of the ledger had come when it left.
    caught_up: Cell<Option<(Position, u64)>>,
}

impl Checker {
    pub const CLUSTER_SLOTS: Bytes = Bytes::from_static(b"*2\r\n$7\r\nCLUSTER\r\n$5\r\nSLOTS\r\n");

    pub fn new(connection: Rc<Connection>, scope: &Scope, slots: Option<Frame>) -> Self {
        let is_relaxed = scope.cache.mode == NearMode::Relaxed;
        Self {
            connection,
            ledger: LedgerReader::new(scope.ledger.clone()),
            slots,
            rights_asked_after: if is_relaxed { RIGHTS_ASKED_AFTER_IF_RELAXED } else { RIGHTS_ASKED_AFTER },
            rights_due: Cell::default(),
            is_ledger_due: Cell::new(false),
            caught_up: Cell::new(None),
        }
    }

    /// Ends when the queue is closed. If `replies_pass_notices`, a check ends with a second round trip.
    pub async fn serve(self, piggyback: Rc<Piggyback>, replies_pass_notices: bool) {
        let queue = &self.connection.queue;
        let (mut in_flight, mut has_company) = (FuturesUnordered::new(), false);
        loop {
            tokio::select! {
                biased;
                Some(()) = in_flight.next() => {}
                is_asked = queue.is_asked() => {
                    if !is_asked {
                        return;
                    }
                    // Those whose requests have just arrived may join too. A lone client would only pay for that.
                    if has_company {
                        tokio::task::yield_now().await;
                    }
                    let now = Moment::now();
                    if let Some(check) = queue.take_next(now) {
                        has_company = check.askers > 1 || !in_flight.is_empty();
                        piggyback.note_check(check.askers, now);
                        in_flight.push(self.run(check, now, replies_pass_notices));
                    }
                }
            }
        }
    }

    async fn run(&self, check: OpenCheck, left: Moment, replies_pass_notices: bool) {
        if let Some(result) = self.show(&check.needs, left, replies_pass_notices).await {
            self.connection.queue.pass(check, left, result);
        }
    }

    async fn show(&self, needs: &CheckRequest, now: Moment, replies_pass_notices: bool) -> Option<CheckResult> {
        let Connection { link, canary, .. } = &*self.connection;
        let rights = self.ask_rights_if_due(now);
        let canary = canary.as_ref().map(|canary| canary.ask(link));
        let layout =
            (needs.all_slots && self.slots.is_some()).then(|| link.send(&Self::CLUSTER_SLOTS, Expect::Replies(1)));
        let owning = (!needs.slots.is_empty()).then(|| self.ask_for_slots(needs));
        let catch_up = (needs.ledger && self.expects_ledger_to_change()).then(|| self.catch_up());
        let asks_nothing = canary.is_none() && layout.is_none() && owning.is_none() && catch_up.is_none();
        let ping = asks_nothing.then(|| link.send(&PING, Expect::Replies(1)));

        if let Some(rights) = rights {
            self.require(Rights::hold(&rights.frames().await))?;
        }
        if let Some(canary) = canary {
            self.connection.finds_canary(&canary.frame().await).then_some(())?;
        }
        if let Some(layout) = layout {
            self.require(Some(layout.frame().await.ok().ok()?) == self.slots)?;
        }
        if let Some(owning) = owning {
            let replies = owning.frames().await;
            let [multi, queued @ .., discard] = &replies[..] else { return None };
            // If this user may not DISCARD, the link is of no more use.
            self.require(multi.is_error() || !discard.is_error() || is_unavailable(&discard.0))?;
            queued.iter().all(|reply| !reply.is_error()).then_some(())?;
        }
        if let Some(ping) = ping {
            is_pong(&ping.frame().await)?;
        }
        let mut ledger = None;
        if let Some(catch_up) = catch_up {
            ledger = Some(Box::pin(self.finish_catch_up(catch_up)).await?);
        }
        if replies_pass_notices {
            is_pong(&link.ask(&PING).await)?;
        }
        if needs.ledger && ledger.is_none() {
            ledger = match self.unchanged_ledger() {
                None => Some(Box::pin(self.finish_catch_up(self.catch_up())).await?),
                unchanged => unchanged,
            };
        }
        Some(CheckResult { ledger })
    }

    /// Gives the connection and its copies up, unless the condition holds.
    fn require(&self, condition: bool) -> Option<()> {
        if !condition {
            self.connection.close();
        }
        condition.then_some(())
    }

    /// The checks that follow can rely on the answer, since their replies come after it.
    fn ask_rights_if_due(&self, now: Moment) -> Option<Rc<PendingReply>> {
        (now >= self.rights_due.get()).then_some(())?;
        self.rights_due.set(now.plus(self.rights_asked_after));
        self.is_ledger_due.set(true);
        self.connection.rights.ask(&self.connection.link)
    }

    /// A Cluster redirects a command as it is queued, so none of these has to run.
    fn ask_for_slots(&self, needs: &CheckRequest) -> Rc<PendingReply> {
        self.connection.link.write(|out| {
            out.raw(b"*1\r\n$5\r\nMULTI\r\n");
            for key in needs.slots.values() {
                out.raw(value::PTTL);
                out.bulk(key);
            }
            out.raw(b"*1\r\n$7\r\nDISCARD\r\n");
        });
        self.connection.link.expect(Expect::Replies(needs.slots.len() + 2))
    }

    /// While invalidations are frequent, reading the ledger with each check spares a second round trip.
    fn expects_ledger_to_change(&self) -> bool {
        self.is_ledger_due.take() || self.unchanged_ledger().is_none() || !self.ledger.copy.read().is_quiet()
    }

    fn unchanged_ledger(&self) -> Option<Position> {
        let (position, notices) = self.caught_up.get()?;
        let is_unchanged = self.connection.ledger_notices() == Some(notices);
        Some(position).filter(|_| is_unchanged && self.ledger.copy.read().continues(position))
    }

    fn catch_up(&self) -> (Rc<CatchUp>, Option<u64>) {
        (self.ledger.catch_up(&self.connection.link), self.connection.ledger_notices())
    }

    async fn finish_catch_up(&self, (mut catch_up, mut notices): (Rc<CatchUp>, Option<u64>)) -> Option<Position> {
        let mut outcome = catch_up.outcome().await;
        for _ in 1..MOST_CATCH_UPS {
            if matches!(outcome, Err(CatchUpError::Behind)) {
                (catch_up, notices) = self.catch_up();
                outcome = catch_up.outcome().await;
            }
        }
        let position = outcome.ok();
        self.caught_up.set(position.zip(notices));
        position
    }
}

/// Also if this thread stops first.
impl Drop for Checker {
    fn drop(&mut self) {
        self.connection.queue.close();
    }
}

/// Being denied `PING` proves as much as `PONG` does. Being told to come back later does not.
fn is_pong(reply: &Frame) -> Option<()> {
    (!reply.is_error() || reply.is_error_with("NOPERM")).then_some(())
}
