//! A link from the senders' side: what is to be written, and who is owed which replies.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;
use foldhash::HashSet;

use super::next_write::{NextWrite, Trailer};
use super::pending_reply::{Expect, PendingReply};
use super::shared_call::{Share, SharedCall, Task};
use crate::backend::connecting::handshake::Facts;
use crate::backend::scripts::{Call, Invocation, Naming, Server};
use crate::backend::{Backend, Node, unavailable};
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

/// Some requests that have not all been answered.
pub(super) struct Owed {
    pending_reply: Option<Rc<PendingReply>>,
    pub expect: Expect,
    pub remaining: usize,
    /// Of the requests, in bytes.
    pub size: usize,
    /// Whether one of them runs a client's script.
    pub has_script: bool,
}

/// Noticing that a client's script holds a link up: see `slow_script`.
#[derive(Default)]
pub(super) struct ScriptWatch {
    /// Whether a script has been written whose reply is not yet expected.
    pub is_written: Cell<bool>,
    pub is_running: Cell<bool>,
    /// The count of replies at which the link was found to be held up.
    pub held_up_at: Cell<Option<u64>>,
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
    backend: Arc<Backend>,
    script_watch: ScriptWatch,
    next_write: RefCell<NextWrite>,
    owed: RefCell<VecDeque<Owed>>,
    /// How many pieces of replies it has handed out.
    delivered: Cell<u64>,
    /// The size of one task's reply, in the last shared call.
    task_reply_size: Rc<Cell<usize>>,
    /// The digests of the scripts whose text it has carried.
    scripts: RefCell<HashSet<String>>,
    listener: RefCell<Option<Rc<dyn Listener>>>,
    /// Writes without waiting for the driver's turn, which comes after that of every client that is ready.
    write_now: OnceCell<Box<dyn Fn()>>,
    /// The driver's, unless it has been woken.
    waker: Cell<Option<Waker>>,
    is_stalled: Cell<bool>,
    is_finishing: Cell<bool>,
    failure: RefCell<Option<Frame>>,
}

impl Link {
    pub(in crate::backend) fn new(backend: Arc<Backend>, node: Node, facts: Facts) -> Self {
        Self {
            node,
            facts,
            verified_epoch: Rc::default(),
            subscribed: Cell::new(false),
            monitoring: Cell::new(false),
            tunnel: Cell::new(false),
            backend,
            script_watch: ScriptWatch::default(),
            next_write: RefCell::default(),
            owed: RefCell::default(),
            delivered: Cell::new(0),
            task_reply_size: Rc::default(),
            scripts: RefCell::default(),
            listener: RefCell::default(),
            write_now: OnceCell::new(),
            waker: Cell::new(None),
            is_stalled: Cell::new(false),
            is_finishing: Cell::new(false),
            failure: RefCell::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        !self.is_finishing.get()
    }

    pub fn is_idle(&self) -> bool {
        self.owed.borrow().is_empty()
    }

    /// Whether a command is out that may wait for ever.
    pub fn is_blocked(&self) -> bool {
        self.owed.borrow().iter().any(|owed| owed.expect == Expect::Blocking)
    }

    /// Whether it has gone unanswered for `outage-after`.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled.get()
    }

    pub fn listen(&self, listener: Option<Rc<dyn Listener>>) {
        self.listener.replace(listener);
    }

    /// Adds whole requests. `expect` or `ignore` must follow before anything else uses the link.
    pub fn write(&self, requests: impl FnOnce(&mut Outbox)) {
        if self.is_open() {
            self.next_write.borrow_mut().add(requests);
            self.wake();
        }
    }

    pub fn expect(&self, expect: Expect) -> Rc<PendingReply> {
        let pending_reply = Rc::new(PendingReply::default());
        self.owe(Some(pending_reply.clone()), expect);
        pending_reply
    }

    pub fn ignore(&self, replies: usize) {
        self.owe(None, Expect::Replies(replies));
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
        let pending_reply = Rc::<PendingReply>::default();
        self.replace_trailer(Some(Trailer { requests, count, pending_reply: pending_reply.clone() }));
        self.wake();
        pending_reply
    }

    /// Whether requests that were given to `send_last` still come after anything that is written now.
    pub fn is_still_last(&self, pending_reply: &Rc<PendingReply>) -> bool {
        self.next_write.borrow().trailer().is_some_and(|trailer| Rc::ptr_eq(&trailer.pending_reply, pending_reply))
    }

    /// Adds operations to the call that all clients of the next write share. That call keeps the place at which it was
    /// opened, so this is for a client with nothing else in flight, on an open link to a server that is not sharded.
    pub fn share_call<'a>(&self, tasks: impl Iterator<Item = Task<'a>>) -> Share {
        if self.next_write.borrow().open_call().is_some_and(SharedCall::is_full) {
            self.close_shared_call();
            // Redis can work on it while the remaining clients are read.
            self.write_now.get().inspect(|write_now| write_now());
        }
        let is_open = self.next_write.borrow().open_call().is_some();
        let reply = (!is_open).then(|| self.expect(Expect::Replies(1)));
        self.wake();
        let open = || SharedCall::new(reply.unwrap_or_default(), self.task_reply_size.clone());
        self.next_write.borrow_mut().call_to_join(open).join(tasks)
    }

    /// Writes a request for this link's server. Without a `naming` its script goes by its text only the first time,
    /// which spares a `NOSCRIPT`.
    pub fn encode(&self, invocation: &Invocation<'_>, naming: Option<Naming>, out: &mut Outbox) {
        let abilities = self.backend.abilities();
        let server = Server {
            is_sharded: abilities.hidden_shards || self.backend.is_cluster(),
            most_arguments: abilities.most_arguments,
            time: abilities.clock_for_scripts(),
            verified_epoch: self.verified_epoch.get().unwrap_or(0),
            run: self.facts.run,
            promotion: self.facts.promotion,
            grace_millis: self.backend.outage_grace.as_millis(),
        };
        let by_memory = |digest: &str| if self.is_first_to_carry(digest) { Naming::Text } else { Naming::Digest };
        invocation.encode(server, |digest| naming.unwrap_or_else(|| by_memory(digest)), out);
    }

    pub(in crate::backend) fn is_first_to_carry(&self, script: &str) -> bool {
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
        self.is_finishing.set(true);
        self.wake();
    }

    pub(in crate::backend) fn fail(&self, reply: &Frame) {
        self.finish();
        self.failure.replace(Some(reply.clone()));
        *self.close_write() = Outbox::default();
        for owed in self.owed.take() {
            self.refuse(&owed, reply);
        }
        if let Some(listener) = self.listener.take() {
            listener.closed();
        }
    }

    fn owe(&self, pending_reply: Option<Rc<PendingReply>>, expect: Expect) {
        let owed = self.owed_now(pending_reply, expect);
        if self.is_open() {
            return self.owed.borrow_mut().push_back(owed);
        }
        let failure = self.failure.borrow().clone();
        self.refuse(&owed, &failure.unwrap_or_else(|| unavailable(&self.node, "the connection was closed")));
    }

    fn owed_now(&self, pending_reply: Option<Rc<PendingReply>>, expect: Expect) -> Owed {
        let (size, has_script) = (self.next_write.borrow_mut().claim(), self.script_watch.is_written.take());
        Owed { pending_reply, expect, remaining: expect.count(), size, has_script }
    }

    fn refuse(&self, owed: &Owed, reply: &Frame) {
        let count = if matches!(owed.expect, Expect::Replies(_)) { owed.remaining } else { 1 };
        self.deliver(owed, reply.0.repeat(count).into(), true);
    }

    fn replace_trailer(&self, next: Option<Trailer>) {
        let earlier = self.next_write.borrow_mut().replace_trailer(next);
        if let Some(Trailer { requests, count, pending_reply }) = earlier {
            self.next_write.borrow_mut().add(|out| out.raw(&requests));
            let owed = self.owed_now(Some(pending_reply), Expect::Replies(count));
            self.owed.borrow_mut().push_back(owed);
        }
    }

    fn close_shared_call(&self) {
        let closed = self.next_write.borrow_mut().close_call(|call, out| {
            out.reserve(call.size() + 512);
            let (calls, reply) = call.close();
            self.encode(&Invocation::of(&calls.iter().map(Rc::as_ref).collect::<Vec<&Call>>()), None, out);
            reply
        });
        if let Some((reply, size)) = closed {
            let is_its = |owed: &&mut Owed| owed.pending_reply.as_ref().is_some_and(|it| Rc::ptr_eq(it, &reply));
            self.owed.borrow_mut().iter_mut().rfind(is_its).into_iter().for_each(|owed| owed.size = size);
        }
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// For the link's driver.
impl Link {
    pub(super) fn backend(&self) -> &Backend {
        &self.backend
    }

    pub(super) fn script_watch(&self) -> &ScriptWatch {
        &self.script_watch
    }

    pub(super) fn write_now_with(&self, write: impl Fn() + 'static) {
        self.write_now.get_or_init(|| Box::new(write));
    }

    pub(super) fn wake_with(&self, waker: Option<Waker>) {
        self.waker.set(waker);
    }

    pub(super) fn set_stalled(&self, is_stalled: bool) -> bool {
        self.is_stalled.replace(is_stalled)
    }

    /// Whether the next write is smaller than `size`, or has a trailer that more clients could share.
    pub(super) fn gains_by_waiting(&self, size: usize) -> bool {
        let next_write = self.next_write.borrow();
        (1..size).contains(&next_write.size()) || next_write.trailer().is_some()
    }

    /// Ends the next write, and gives all that is unwritten.
    pub(super) fn close_write(&self) -> RefMut<'_, Outbox> {
        self.close_shared_call();
        self.replace_trailer(None);
        RefMut::map(self.next_write.borrow_mut(), NextWrite::ready)
    }

    pub(super) fn owed(&self) -> RefMut<'_, VecDeque<Owed>> {
        self.owed.borrow_mut()
    }

    pub(super) fn delivered(&self) -> u64 {
        self.delivered.get()
    }

    pub(super) fn deliver(&self, owed: &Owed, piece: Bytes, last: bool) {
        self.delivered.set(self.delivered.get() + 1);
        match (&owed.pending_reply, &*self.listener.borrow()) {
            (Some(pending_reply), Some(listener)) => listener.reply(pending_reply, piece, last),
            (Some(pending_reply), None) => pending_reply.deliver(piece, last),
            (None, _) => {}
        }
    }

    pub(super) fn push(&self, frame: Frame) {
        let listener = self.listener.borrow().clone();
        listener.into_iter().for_each(|listener| listener.push(frame.clone()));
    }
}
