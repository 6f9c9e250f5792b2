//! One connection to one server, from the senders' side. A link is never reconnected: when it fails,
//! so does every request on it, and no later reply can reach the wrong one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;
use foldhash::HashSet;

use super::driver::Driver;
use super::handshake::Facts;
use super::shared_call::SharedCalls;
use super::shared_read::SharedReads;
use super::slow_script::ScriptWatch;
use super::{Backend, Expect, Naming, Node, PendingReply, Script, unavailable};
use crate::resp::{Encode, Frame, Outbox};

const MOST_SCRIPTS_REMEMBERED: usize = 1024;

/// Hears what a link receives unasked: invalidations, messages, `MONITOR`'s lines.
pub trait Listener {
    fn push(&self, frame: Frame);

    /// Lets a listener keep replies in order with pushes.
    fn reply(&self, pending_reply: &Rc<PendingReply>, piece: Bytes, last: bool) {
        pending_reply.deliver(piece, last);
    }

    fn closed(&self);
}

pub(super) struct Pending {
    pub pending_reply: Option<Rc<PendingReply>>,
    pub expect: Expect,
    pub remaining: usize,
    /// Where its requests end, counted from the link's first byte.
    pub end: u64,
    /// Whether one of its requests runs a client's script.
    pub has_script: bool,
}

/// Requests that wait for the end of the next write.
pub(super) struct Trailer {
    requests: Bytes,
    count: usize,
    pending_reply: Rc<PendingReply>,
}

pub struct Link {
    pub node: Node,
    pub facts: Facts,
    /// The last epoch of the ledger that was found to hold all of this server's invalidations.
    pub verified_epoch: Rc<Cell<Option<i64>>>,
    /// Whether RESP2 messages may arrive, which look like replies.
    pub subscribed: Cell<bool>,
    pub monitoring: Cell<bool>,
    /// Whether the stream has left the protocol, as after `SYNC`. Everything is then a push.
    pub tunnel: Cell<bool>,
    pub(super) backend: Arc<Backend>,
    pub(super) script_watch: ScriptWatch,
    pub(super) outbox: RefCell<Outbox>,
    /// How many bytes have left the outbox.
    pub(super) sent: Cell<u64>,
    pub(super) pending: RefCell<VecDeque<Pending>>,
    pub(super) trailer: RefCell<Option<Trailer>>,
    pub(super) shared_calls: SharedCalls,
    pub(super) shared_reads: SharedReads,
    /// The digests of the scripts whose text it has carried.
    scripts: RefCell<HashSet<String>>,
    pub(super) listener: RefCell<Option<Rc<dyn Listener>>>,
    pub(super) driver: RefCell<Weak<RefCell<Driver>>>,
    /// The driver's, unless it has been woken.
    pub(super) waker: Cell<Option<Waker>>,
    pub(super) finishing: Cell<bool>,
    failure: RefCell<Option<Frame>>,
}

impl Link {
    pub(super) fn new(backend: Arc<Backend>, node: Node, facts: Facts) -> Self {
        Self {
            backend,
            script_watch: ScriptWatch::default(),
            node,
            facts,
            verified_epoch: Rc::default(),
            subscribed: Cell::new(false),
            monitoring: Cell::new(false),
            tunnel: Cell::new(false),
            outbox: RefCell::default(),
            sent: Cell::new(0),
            pending: RefCell::default(),
            trailer: RefCell::default(),
            shared_calls: SharedCalls::default(),
            shared_reads: SharedReads::default(),
            scripts: RefCell::default(),
            listener: RefCell::default(),
            driver: RefCell::default(),
            waker: Cell::new(None),
            finishing: Cell::new(false),
            failure: RefCell::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        !self.finishing.get()
    }

    pub fn is_idle(&self) -> bool {
        self.pending.borrow().is_empty()
    }

    /// Whether a command is out that may wait for ever.
    pub fn is_blocked(&self) -> bool {
        self.pending.borrow().iter().any(|pending| pending.expect == Expect::Blocking)
    }

    pub fn listen(&self, listener: Option<Rc<dyn Listener>>) {
        self.listener.replace(listener);
    }

    /// Adds whole requests. `expect` or `ignore` must follow before anything else uses the link.
    pub fn write(&self, requests: impl FnOnce(&mut Outbox)) {
        if self.is_open() {
            requests(&mut self.outbox.borrow_mut());
            self.wake();
        }
    }

    pub fn expect(&self, expect: Expect) -> Rc<PendingReply> {
        let pending_reply = Rc::new(PendingReply::default());
        self.enqueue(self.owed(Some(pending_reply.clone()), expect));
        pending_reply
    }

    pub fn ignore(&self, replies: usize) {
        self.enqueue(self.owed(None, Expect::Replies(replies)));
    }

    pub fn send(&self, requests: &Bytes, expect: Expect) -> Rc<PendingReply> {
        self.write(|out| out.shared(requests));
        self.expect(expect)
    }

    pub async fn ask(&self, request: &Bytes) -> Frame {
        self.send(request, Expect::Replies(1)).frame().await
    }

    /// Sends `count` requests behind all else in the next write, so that one answer can serve everyone who has a
    /// part in that write.
    pub fn send_last(&self, requests: Bytes, count: usize) -> Rc<PendingReply> {
        if !self.is_open() {
            return self.expect(Expect::Replies(count));
        }
        self.add_trailer();
        self.wake();
        let pending_reply = Rc::<PendingReply>::default();
        self.trailer.replace(Some(Trailer { requests, count, pending_reply: pending_reply.clone() }));
        pending_reply
    }

    /// Whether requests that were given to `send_last` still come after anything that is written now.
    pub fn is_still_last(&self, pending_reply: &Rc<PendingReply>) -> bool {
        self.trailer.borrow().as_ref().is_some_and(|trailer| Rc::ptr_eq(&trailer.pending_reply, pending_reply))
    }

    pub(super) fn unsent_size(&self) -> usize {
        self.outbox.borrow().len() + self.shared_calls.unsent_size() + self.shared_reads.unsent_size()
    }

    /// Adds all that has waited for the next write.
    pub(super) fn complete_outbox(&self) {
        self.close_shared_call();
        self.close_shared_read();
        self.add_trailer();
    }

    fn add_trailer(&self) {
        if let Some(Trailer { requests, count, pending_reply }) = self.trailer.take() {
            self.add_awaited(pending_reply, count, |out| out.raw(&requests));
        }
    }

    /// Adds `count` requests whose replies are awaited already.
    pub(super) fn add_awaited(
        &self,
        pending_reply: Rc<PendingReply>,
        count: usize,
        requests: impl FnOnce(&mut Outbox),
    ) {
        requests(&mut self.outbox.borrow_mut());
        self.pending.borrow_mut().push_back(self.owed(Some(pending_reply), Expect::Replies(count)));
    }

    /// How to name a script in the next request: by its text the first time, which spares a `NOSCRIPT`.
    pub fn naming_of(&self, script: &Arc<Script>) -> Naming {
        if self.is_first_to_carry(&script.digest) { Naming::Text } else { Naming::Digest }
    }

    pub(super) fn is_first_to_carry(&self, script: &str) -> bool {
        let mut scripts = self.scripts.borrow_mut();
        if scripts.len() > MOST_SCRIPTS_REMEMBERED {
            scripts.clear();
        }
        !scripts.contains(script) && scripts.insert(script.to_owned())
    }

    /// Call after `NOSCRIPT`.
    pub fn forget_scripts(&self) {
        self.scripts.borrow_mut().clear();
    }

    /// Sends what is written, then hangs up. Replies that are already on their way still arrive.
    pub fn finish(&self) {
        self.finishing.set(true);
        self.wake();
    }

    pub(super) fn fail(&self, reply: &Frame) {
        self.finish();
        self.failure.replace(Some(reply.clone()));
        self.complete_outbox();
        self.outbox.take();
        for pending in self.pending.take() {
            self.refuse(&pending, reply);
        }
        if let Some(listener) = self.listener.take() {
            listener.closed();
        }
    }

    pub(super) fn deliver(&self, pending: &Pending, piece: Bytes, last: bool) {
        match (&pending.pending_reply, &*self.listener.borrow()) {
            (Some(pending_reply), Some(listener)) => listener.reply(pending_reply, piece, last),
            (Some(pending_reply), None) => pending_reply.deliver(piece, last),
            (None, _) => {}
        }
    }

    fn owed(&self, pending_reply: Option<Rc<PendingReply>>, expect: Expect) -> Pending {
        let end = self.sent.get() + self.outbox.borrow().len() as u64;
        Pending { pending_reply, expect, remaining: expect.count(), end, has_script: self.script_watch.written.take() }
    }

    fn enqueue(&self, pending: Pending) {
        if self.is_open() {
            return self.pending.borrow_mut().push_back(pending);
        }
        let failure = self.failure.borrow().clone();
        self.refuse(&pending, &failure.unwrap_or_else(|| unavailable(&self.node, "the connection was closed")));
    }

    fn refuse(&self, pending: &Pending, reply: &Frame) {
        let count = if matches!(pending.expect, Expect::Replies(_)) { pending.remaining } else { 1 };
        self.deliver(pending, reply.0.repeat(count).into(), true);
    }

    pub(super) fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// Whether a frame's first element names a change of subscriptions.
pub fn is_confirmation(kind: &[u8]) -> bool {
    kind.ends_with(b"subscribe") && kind.len() <= b"punsubscribe".len()
}
