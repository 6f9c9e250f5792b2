//! What a link will write next, in its order: requests as they were added, among which one call may still be open for
//! other clients to join, and last the requests that must follow everything.

use std::rc::Rc;

use bytes::Bytes;

use super::pending_reply::PendingReply;
use super::shared_call::SharedCall;
use crate::resp::Outbox;

/// Requests that wait for the end of the write.
pub struct Trailer {
    pub requests: Bytes,
    pub count: usize,
    pub pending_reply: Rc<PendingReply>,
}

#[derive(Default)]
pub struct NextWrite {
    ready: Outbox,
    /// The open call, and what has been added behind it.
    open: Option<(SharedCall, Outbox)>,
    trailer: Option<Trailer>,
    /// Bytes that have been added since replies were last expected.
    unclaimed: usize,
}

impl NextWrite {
    pub fn add(&mut self, requests: impl FnOnce(&mut Outbox)) {
        let end = self.open.as_mut().map_or(&mut self.ready, |(_, behind)| behind);
        let before = end.len();
        requests(end);
        self.unclaimed += end.len() - before;
    }

    /// The size of the requests whose replies are now expected.
    pub fn claim(&mut self) -> usize {
        std::mem::take(&mut self.unclaimed)
    }

    pub fn open_call(&self) -> Option<&SharedCall> {
        self.open.as_ref().map(|(call, _)| call)
    }

    pub fn call_to_join(&mut self, open: impl FnOnce() -> SharedCall) -> &mut SharedCall {
        &mut self.open.get_or_insert_with(|| (open(), Outbox::default())).0
    }

    /// Has `write` put the open call in its place. Gives what that gives, and the call's size.
    pub fn close_call<T>(&mut self, write: impl FnOnce(SharedCall, &mut Outbox) -> T) -> Option<(T, usize)> {
        let (call, behind) = self.open.take()?;
        let before = self.ready.len();
        let written = write(call, &mut self.ready);
        let size = self.ready.len() - before;
        self.ready.append(behind);
        Some((written, size))
    }

    pub fn trailer(&self) -> Option<&Trailer> {
        self.trailer.as_ref()
    }

    pub fn replace_trailer(&mut self, trailer: Option<Trailer>) -> Option<Trailer> {
        std::mem::replace(&mut self.trailer, trailer)
    }

    /// Roughly, without the trailer.
    pub fn size(&self) -> usize {
        self.ready.len() + self.open.as_ref().map_or(0, |(call, behind)| call.size() + behind.len())
    }

    /// All that is before the open call.
    pub fn ready(&mut self) -> &mut Outbox {
        &mut self.ready
    }
}
