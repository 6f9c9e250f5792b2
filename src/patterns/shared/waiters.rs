//! Waiting for another caller's load.
//!
//! All who wait for the same thing stand in one queue, and one task looks on their behalf: after
//! subscribing, at each notice, when the lease runs out, and once a second in case a notice was lost.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::{oneshot, watch};

use super::{Answer, Caller, Result, lease};
use crate::backend::{Call, Expect, Identity, Link, Listener, Pool, Purpose, Router};
use crate::resp::{Frame, Protocol, command, parse_integer};

const LONGEST_SILENCE: Duration = Duration::from_millis(900);
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_millis(300);
/// A range may be stored in thousands of parts, and each look reads all of it. So looks that follow each other are
/// this many times their own length apart.
const REST_BETWEEN_LOOKS: u32 = 8;

/// What is waited for. Waiters with the same topic and detail can share an answer.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Subject {
    pub key: Vec<u8>,
    /// The channel of notices, which is named as the lease's key is.
    pub topic: Vec<u8>,
    pub detail: [i64; 3],
    pub awaited: Awaited,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Awaited {
    Key,
    /// A key in which any plain string is a hit.
    AnyValue,
    /// A series' buckets, in seconds.
    Buckets {
        width: i64,
        start: i64,
        end: i64,
    },
}

impl Awaited {
    /// A notice about a series names the buckets that it concerns, unless an older larder sent it.
    fn of_notice(message: &[u8]) -> Option<Self> {
        let mut numbers = message.split(|&byte| byte == b' ').map(parse_integer);
        Some(Self::Buckets { width: numbers.next()??, start: numbers.next()??, end: numbers.next()?? })
    }

    fn is_concerned_by(self, notice: Option<Self>) -> bool {
        match (self, notice) {
            (Self::Buckets { width, start, end }, Some(Self::Buckets { width: theirs, start: from, end: to })) => {
                width == theirs && start < to && from < end
            }
            _ => true,
        }
    }
}

struct Waiter {
    /// It names the length of the lease that this waiter would take.
    call: Rc<Call>,
    reply: oneshot::Sender<Result<Answer>>,
}

type Queue = RefCell<VecDeque<Waiter>>;

#[derive(Default)]
struct Topic {
    /// For each queue, whether the latest said that a plain string was stored.
    notices: HashMap<Subject, watch::Sender<bool>>,
    subscribed_on: Option<Rc<Link>>,
}

pub struct Waiters {
    subscriptions: Rc<Pool>,
    queues: RefCell<HashMap<Subject, Rc<Queue>>>,
    topics: RefCell<HashMap<Vec<u8>, Topic>>,
}

impl Waiters {
    pub fn new(router: Rc<Router>, identity: Identity) -> Rc<Self> {
        Rc::new_cyclic(|waiters| {
            let purpose = Purpose::Subscriptions(Rc::new(Notices(waiters.clone())));
            let subscriptions = Pool::new(router, identity, Protocol::Resp2, purpose);
            Self { subscriptions, queues: RefCell::default(), topics: RefCell::default() }
        })
    }

    async fn serve(self: Rc<Self>, caller: Caller, subject: Subject, queue: Rc<Queue>) {
        let (sender, mut notices) = watch::channel(false);
        self.topics.borrow_mut().entry(subject.topic.clone()).or_default().notices.insert(subject.clone(), sender);
        let mut has_had_notice = false;
        loop {
            queue.borrow_mut().retain(|waiter| !waiter.reply.is_closed());
            let Some(call) = queue.borrow().front().map(|waiter| waiter.call.clone()) else { break };
            let _ = tokio::time::timeout(SUBSCRIBE_TIMEOUT, self.subscribe(&subject.topic, call.slot)).await;
            let string_stored = *notices.borrow_and_update();
            // Those who come while the look is out may not have its answer: it could be older than they are.
            let present = queue.borrow().len();
            let began = Instant::now();
            let answer = caller.look_again(&call, string_stored && subject.awaited == Awaited::AnyValue).await;
            match &answer {
                Ok(busy) if busy.status() == b"busy" => {
                    let left = Duration::from_millis(busy.rest.clone().take_integer().unsigned_abs() + 1);
                    let must_rest = has_had_notice && matches!(subject.awaited, Awaited::Buckets { .. });
                    let rest = began.elapsed() * REST_BETWEEN_LOOKS;
                    drop(answer);
                    let notice = async {
                        if must_rest {
                            tokio::time::sleep(rest).await;
                        }
                        notices.changed().await
                    };
                    has_had_notice |= tokio::time::timeout(left.min(LONGEST_SILENCE), notice).await.is_ok();
                }
                Ok(granted) if matches!(granted.status(), b"miss" | b"refresh") => {
                    let mut queue = std::iter::from_fn(|| queue.borrow_mut().pop_front()).take(present);
                    if !queue.any(|waiter| waiter.reply.send(answer.clone()).is_ok()) {
                        lease::give_up_all(&caller, &subject.key, granted.clone()).await;
                    }
                }
                _ => queue.borrow_mut().drain(..present).for_each(|waiter| drop(waiter.reply.send(answer.clone()))),
            }
        }
        self.queues.borrow_mut().remove(&subject);
        self.stop_listening(&subject);
    }

    /// A refusal is not tried again on the same link: a user without channels falls back on looking.
    async fn subscribe(&self, topic: &[u8], slot: u16) -> Result<()> {
        let subscribed = || self.topics.borrow().get(topic)?.subscribed_on.clone().filter(|link| link.is_open());
        if subscribed().is_some() {
            return Ok(());
        }
        let link = self.subscriptions.link(&self.subscriptions.router.owner(slot).await?).await?;
        let pending_reply = link.send(&command(&[b"SUBSCRIBE", topic]), Expect::Confirmations(1));
        pending_reply.done().await;
        if let Some(topic) = self.topics.borrow_mut().get_mut(topic) {
            topic.subscribed_on = Some(link);
        }
        Ok(())
    }

    fn stop_listening(&self, subject: &Subject) {
        let name = &subject.topic[..];
        let mut topics = self.topics.borrow_mut();
        let Some(topic) = topics.get_mut(name) else { return };
        topic.notices.remove(subject);
        if topic.notices.is_empty()
            && let Some(link) = topics.remove(name).and_then(|topic| topic.subscribed_on)
        {
            link.send(&command(&[b"UNSUBSCRIBE", name]), Expect::Confirmations(1));
        }
    }
}

impl Caller {
    /// Waits until `call` gives something other than `busy`. None if the wait ends first.
    pub(in crate::patterns) async fn wait(
        &self,
        subject: Subject,
        call: Rc<Call>,
        deadline: Instant,
    ) -> Result<Option<Answer>> {
        let key = subject.key.clone();
        self.park(&key, deadline, self.enrol(subject, call)).await.flatten().transpose()
    }

    /// Like `wait`, with no end, for a caller that is parked already.
    pub(in crate::patterns) async fn enrol(&self, subject: Subject, call: Rc<Call>) -> Option<Result<Answer>> {
        let (reply, answer) = oneshot::channel();
        let waiters = &self.tenant.waiters;
        let new_queue = |subject: &Subject| {
            let queue = Rc::<Queue>::default();
            let looker = Self { protocol: self.protocol, ..Self::background(self.tenant.clone()) };
            tokio::task::spawn_local(waiters.clone().serve(looker, subject.clone(), queue.clone()));
            queue
        };
        let queue = waiters.queues.borrow_mut().entry(subject).or_insert_with_key(new_queue).clone();
        // A call names each of its buckets, which is too much to keep for each waiter.
        let equal = queue.borrow().back().map(|last| last.call.clone()).filter(|last| last.has_arguments_of(&call));
        queue.borrow_mut().push_back(Waiter { call: equal.unwrap_or(call), reply });
        answer.await.ok()
    }

    /// `GET` finds a string sooner than the script does.
    async fn look_again(&self, call: &Rc<Call>, expects_string: bool) -> Result<Answer> {
        if expects_string {
            let found = self.pool().ask(call.slot, &command(&[b"GET", call.subject()])).await;
            if found.kind() == b'$' && !found.is_null() {
                return Ok(Answer::new(found));
            }
        }
        self.run(call).await
    }
}

struct Notices(Weak<Waiters>);

impl Listener for Notices {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children();
        let topic = parts.nth(1).unwrap_or_default();
        let message = parts.take_one();
        if let Some(waiters) = self.0.upgrade()
            && let Some(topic) = waiters.topics.borrow().get(topic.text())
        {
            let notice = Awaited::of_notice(message.text());
            for (_, notices) in topic.notices.iter().filter(|(subject, _)| subject.awaited.is_concerned_by(notice)) {
                notices.send_replace(message.text() == b"string");
            }
        }
    }

    fn closed(&self) {
        if let Some(waiters) = self.0.upgrade() {
            for notices in waiters.topics.borrow().values().flat_map(|topic| topic.notices.values()) {
                notices.send_replace(false);
            }
        }
    }
}
