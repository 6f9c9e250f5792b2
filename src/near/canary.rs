//! A key of one tracking connection's own, which shows what `CLIENT TRACKING` does not promise.
//!
//! Writing it must bring a notice, or the server only pretends to track. And while it is there, the database is the
//! one that the copies were read from: `SWAPDB` sends no notice, but takes the canary away.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;

use super::Moment;
use super::prefixes::owner_of;
use crate::backend::layout::{self, Companion};
use crate::backend::{Expect, Link, Listener, PendingReply};
use crate::resp::{Frame, command};

/// In milliseconds. It outlives every copy, since a fill renews it.
const LIFE: &[u8] = b"20000";
const RENEWED_AFTER: Duration = Duration::from_secs(5);
/// A server with I/O threads may send the notice after a later reply.
const LONGEST_WAIT_FOR_THE_NOTICE: Duration = Duration::from_millis(500);
pub const NO_NOTICES: &str = "ERR the server accepts CLIENT TRACKING, but sends no notice of a write";

pub struct Canary {
    name: Vec<u8>,
    /// Gives the canary's length, and writes nothing. A read would count among the server's keyspace hits.
    question: Bytes,
    renewed: Cell<Moment>,
}

impl Canary {
    /// Leaves tracking off, and the link without a listener. `slot` is any of the server's. The name is like those
    /// of `key`'s companions, to be within its user's rights.
    pub async fn plant(link: &Link, slot: u16, key: &[u8]) -> Result<Self, Frame> {
        let prefix = layout::prefix(Companion::Marker, slot);
        let name = [&prefix, owner_of(key), format!(":{:016x}", fastrand::u64(..)).as_bytes()].concat();
        let question = command(&[b"SETRANGE", &name[..], b"0", b""]);
        let canary = Self { name, question, renewed: Cell::new(Moment::now()) };
        let first_notice = Rc::new(FirstNotice::default());
        link.listen(Some(first_notice.clone()));
        let outcome = canary.provoke_notice(link, &first_notice).await;
        link.listen(None);
        if outcome.is_err() {
            canary.remove(link);
        }
        outcome.map(|()| canary)
    }

    async fn provoke_notice(&self, link: &Link, first_notice: &FirstNotice) -> Result<(), Frame> {
        let off = command(&["CLIENT", "TRACKING", "OFF"]);
        let on = command(&[&b"CLIENT"[..], b"TRACKING", b"ON", b"BCAST", b"PREFIX", &self.name]);
        let write = command(&[b"SET", &self.name[..], b"1", b"PX", LIFE]);
        let replies = link.send(&[&off[..], &on, &write, &self.question].concat().into(), Expect::Replies(4));
        replies.frames().await.into_iter().try_for_each(|reply| reply.ok().map(drop))?;
        let heard = tokio::time::timeout(LONGEST_WAIT_FOR_THE_NOTICE, first_notice.heard.notified()).await;
        link.ask(&off).await.ok()?;
        heard.map_err(|_| Frame::from_error(NO_NOTICES))
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The reply is for `Connection::finds_canary`.
    pub fn ask(&self, link: &Link) -> Rc<PendingReply> {
        link.send(&self.question, Expect::Replies(1))
    }

    pub fn renew(&self, link: &Link, now: Moment) {
        if now.since(self.renewed.get()) > RENEWED_AFTER {
            self.renewed.set(now);
            link.send(&command(&[b"PEXPIRE", &self.name[..], LIFE]), Expect::Replies(1));
        }
    }

    pub fn remove(&self, link: &Link) -> Rc<PendingReply> {
        link.send(&command(&[b"DEL", &self.name[..]]), Expect::Replies(1))
    }
}

/// Shows that a new tracking link to the owner of `slot` gets notices, and leaves nothing behind.
pub async fn try_notices(link: &Link, slot: u16) -> Result<(), Frame> {
    Canary::plant(link, slot, b"probe").await?.remove(link).done().await;
    Ok(())
}

#[derive(Default)]
pub struct FirstNotice {
    heard: Notify,
}

impl Listener for FirstNotice {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children();
        if parts.take_one().text() == b"invalidate" && !parts.take_one().is_null() {
            self.heard.notify_one();
        }
    }

    fn closed(&self) {}
}
