//! The one table of loads, for all of a proxy's threads: by database and name, the leases that were granted here and
//! the callers that wait.
//!
//! One rule decides who may share a result: it goes to a caller only if it is newer than that caller's question.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;
use tokio::sync::{Notify, mpsc};

use crate::backend::Identity;
use crate::patterns::{Answer, Loaded, Question, Span};
use crate::resp::Frame;

/// A lease that finds no room works as any other, but its result is not handed to this proxy's waiters.
const MOST_LEASES: usize = 100_000;
/// A load may end after its lease.
const KEPT_AFTER_LEASE: Duration = Duration::from_mins(1);
const MOST_ROWS: usize = 8192;
const LONGEST_HEAD: usize = 256;

/// A key or series. A long one is known by its start, length and hash.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    database: u32,
    head: SmallVec<[u8; 32]>,
    length: usize,
    hash: u64,
}

/// Stands for some credentials. Only callers with the same rights share anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct User(u64);

/// A lease that this proxy has granted.
pub struct Loading {
    /// The load began after this.
    requested: Option<Instant>,
    /// When it runs out, and how many keys or buckets are still to be stored.
    terms: Mutex<(Instant, i64)>,
}

impl Loading {
    pub fn remaining(&self, now: Instant) -> Option<Duration> {
        let (ends, owed) = *lock(&self.terms);
        ends.checked_duration_since(now).filter(|_| owed > 0)
    }
}

/// What a waiter hears from other callers.
#[derive(Clone)]
pub enum News {
    /// The answer to its own question, which another asked for it.
    Answer(Result<Answer, Frame>),
    Loaded {
        result: Loaded,
        is_kept: bool,
    },
    /// The look that it followed has begun no load.
    NoLoad,
}

/// The waiters with one question. Whoever has the turn asks for them all.
#[derive(Default)]
pub struct Queue {
    pub turn: tokio::sync::Mutex<()>,
    /// Tells that one of this proxy's own loads has ended.
    pub change: Notify,
}

type QueueKey = (User, Question);

struct Waiter {
    queue: QueueKey,
    since: Instant,
    news: mpsc::UnboundedSender<News>,
}

#[derive(Default)]
struct Load {
    leases: HashMap<Bytes, Arc<Loading>>,
    /// When the latest miss was granted a lease, until that ends.
    latest_miss: Option<Instant>,
    /// When a look was sent that may be granted one, until it is answered.
    looking: Option<Instant>,
    /// How many stores are on their way to Redis.
    storing: usize,
    waiters: BTreeMap<u64, Waiter>,
    queues: HashMap<QueueKey, Weak<Queue>>,
}

impl Load {
    fn is_unused(&self) -> bool {
        self.leases.is_empty() && self.looking.is_none() && self.storing == 0 && self.waiters.is_empty()
    }

    fn tell(&self, asked_by: Instant, is_for: impl Fn(&QueueKey) -> bool, news: &News) {
        let waiters = self.waiters.values().filter(|waiter| waiter.since <= asked_by && is_for(&waiter.queue));
        waiters.for_each(|waiter| drop(waiter.news.send(news.clone())));
    }
}

#[derive(Default)]
struct Table {
    loads: HashMap<Name, Load>,
    leases: usize,
    seats: u64,
    /// For each rule and user, the queue for the places of `max-loads`.
    limits: HashMap<(usize, User), Weak<Queue>>,
}

#[derive(Default)]
pub struct Loads {
    table: Mutex<Table>,
    hasher: RandomState,
}

/// For the status page.
pub struct Row {
    pub database: u32,
    pub name: Vec<u8>,
    pub length: usize,
    /// Of a lease that was granted here.
    pub remaining: Option<Duration>,
    pub waiters: usize,
}

impl Loads {
    pub fn name(&self, database: u32, name: &[u8]) -> Name {
        let hash = if name.len() > LONGEST_HEAD { self.hasher.hash_one(name) } else { 0 };
        Name { database, head: SmallVec::from_slice(&name[..name.len().min(LONGEST_HEAD)]), length: name.len(), hash }
    }

    pub fn user(&self, identity: &Identity) -> User {
        User(self.hasher.hash_one(&identity.credentials))
    }

    /// Records a lease on `owed` keys or buckets, which was asked for at `requested`.
    pub fn grant(
        &self,
        name: Name,
        token: &Bytes,
        requested: Option<Instant>,
        terms: (Duration, i64),
        is_miss: bool,
    ) -> Arc<Loading> {
        let now = Instant::now();
        let loading = Arc::new(Loading { requested, terms: Mutex::new((now + terms.0, terms.1)) });
        let table = &mut *lock(&self.table);
        if table.leases < MOST_LEASES {
            let load = table.loads.entry(name).or_default();
            load.latest_miss = is_miss.then_some(now);
            table.leases += usize::from(load.leases.insert(token.clone(), loading.clone()).is_none());
        }
        loading
    }

    /// `terms` are as for `grant`. A lease that was granted elsewhere is recorded as older than any question.
    pub fn renew(&self, name: Name, token: &Bytes, terms: (Duration, i64)) -> Arc<Loading> {
        let known = lock(&self.table).loads.get(&name).and_then(|load| load.leases.get(token).cloned());
        let loading = known.unwrap_or_else(|| self.grant(name, &Bytes::copy_from_slice(token), None, terms, false));
        *lock(&loading.terms) = (Instant::now() + terms.0, terms.1);
        loading
    }

    /// Call before sending what ends the lease on `span`.
    pub fn begin_store(self: &Arc<Self>, name: Name, token: &[u8], span: Span) -> Storing {
        let table = &mut *lock(&self.table);
        let load = table.loads.entry(name.clone()).or_default();
        load.storing += 1;
        let requested = load.leases.get(token).cloned().and_then(|loading| {
            let mut terms = lock(&loading.terms);
            terms.1 -= span.count();
            if terms.1 <= 0 {
                load.leases.remove(token);
                table.leases -= 1;
            }
            loading.requested
        });
        Storing { loads: self.clone(), name, span, sent: Some(Instant::now()), requested }
    }

    /// When a miss of this name was granted a lease here that has not ended, or else asked for one.
    pub fn latest_miss(&self, name: &Name) -> Option<Instant> {
        lock(&self.table).loads.get(name).and_then(|load| load.latest_miss.or(load.looking))
    }

    /// Call before sending the look of a read that has missed. None if another has been first.
    pub fn begin_look(self: &Arc<Self>, name: Name) -> Option<Looking> {
        let table = &mut *lock(&self.table);
        let load = table.loads.entry(name.clone()).or_default();
        let is_first = load.looking.is_none() && load.latest_miss.is_none();
        is_first.then(|| load.looking = Some(Instant::now())).map(|()| Looking { loads: self.clone(), name })
    }

    /// Call only once the caller's earlier commands have run, since it may be given any result that is newer than this.
    pub fn sit(self: &Arc<Self>, name: Name, user: User, question: Question) -> Seat {
        let (sender, news) = mpsc::unbounded_channel();
        let table = &mut *lock(&self.table);
        table.seats += 1;
        let waiter = Waiter { queue: (user, question), since: Instant::now(), news: sender };
        table.loads.entry(name.clone()).or_default().waiters.insert(table.seats, waiter);
        Seat { loads: self.clone(), name, number: table.seats, news: news.into() }
    }

    /// Where this proxy's callers wait, in the order of their arrival, for a place under a rule's `max-loads`.
    pub fn queue_of_limit(&self, rule: usize, user: User) -> Arc<Queue> {
        queue_in(&mut lock(&self.table).limits, (rule, user))
    }

    /// Forgets the leases that ran out long ago, and gives how many are live.
    pub fn sweep(&self) -> usize {
        let (table, now) = (&mut *lock(&self.table), Instant::now());
        let kept_for = if table.leases < MOST_LEASES { KEPT_AFTER_LEASE } else { Duration::ZERO };
        let (mut kept, mut live) = (0, 0);
        table.loads.retain(|_, load| {
            load.leases.retain(|_, loading| {
                let (ends, _) = *lock(&loading.terms);
                live += usize::from(now < ends);
                now < ends + kept_for
            });
            kept += load.leases.len();
            !load.is_unused()
        });
        table.leases = kept;
        if table.loads.is_empty() {
            table.loads.shrink_to(64);
        }
        live
    }

    pub fn rows(&self) -> Vec<Row> {
        let (table, now) = (lock(&self.table), Instant::now());
        let rows = table.loads.iter().filter_map(|(name, load)| {
            let remaining = load.leases.values().filter_map(|loading| loading.remaining(now)).max();
            let Name { database, length, .. } = *name;
            let row = || Row { database, name: name.head.to_vec(), length, remaining, waiters: load.waiters.len() };
            (remaining.is_some() || !load.waiters.is_empty()).then(row)
        });
        rows.take(MOST_ROWS).collect()
    }

    fn change<T>(&self, name: &Name, change: impl FnOnce(&mut Load) -> T) -> Option<T> {
        let mut table = lock(&self.table);
        let load = table.loads.get_mut(name)?;
        let changed = change(load);
        if load.is_unused() {
            table.loads.remove(name);
        }
        Some(changed)
    }
}

/// A look on its way, whose load other readers of the key may wait for.
pub struct Looking {
    loads: Arc<Loads>,
    name: Name,
}

impl Drop for Looking {
    fn drop(&mut self) {
        self.loads.change(&self.name, |load| {
            load.looking = None;
            if load.latest_miss.is_none() {
                load.waiters.values().for_each(|waiter| _ = waiter.news.send(News::NoLoad));
            }
        });
    }
}

/// A store on its way. Dropping it wakes the waiters.
pub struct Storing {
    loads: Arc<Loads>,
    name: Name,
    span: Span,
    sent: Option<Instant>,
    /// Of its lease, if that was granted here.
    requested: Option<Instant>,
}

impl Storing {
    /// A result whose token Redis accepted was valid after it was sent. Any other is only known to be newer than its lease.
    pub fn hand_out(&self, user: User, result: Loaded, is_accepted: bool, is_kept: bool) {
        let Some(asked_by) = self.sent.filter(|_| is_accepted).or(self.requested) else { return };
        let is_for = |(waiting, question): &QueueKey| *waiting == user && question.awaits(&self.span);
        self.loads.change(&self.name, |load| load.tell(asked_by, is_for, &News::Loaded { result, is_kept }));
    }

    /// For a store of which it is not known when its result was valid.
    pub fn undated(mut self) -> Self {
        self.sent = None;
        self
    }
}

impl Drop for Storing {
    fn drop(&mut self) {
        self.loads.change(&self.name, |load| {
            (load.storing, load.latest_miss) = (load.storing - 1, None);
            let concerned = load.queues.iter().filter(|((_, question), _)| question.span.overlaps(&self.span));
            concerned.filter_map(|(_, queue)| queue.upgrade()).for_each(|queue| queue.change.notify_one());
        });
    }
}

/// One caller's place among the waiters.
pub struct Seat {
    loads: Arc<Loads>,
    name: Name,
    number: u64,
    news: tokio::sync::Mutex<mpsc::UnboundedReceiver<News>>,
}

impl Seat {
    pub async fn news(&self) -> News {
        match self.news.lock().await.recv().await {
            Some(news) => news,
            None => std::future::pending().await,
        }
    }

    /// Moves it to the queue of this question.
    pub fn join_queue(&self, question: Question) -> Arc<Queue> {
        let joined = self.loads.change(&self.name, |load| {
            let waiter = load.waiters.get_mut(&self.number)?;
            waiter.queue.1 = question;
            Some(queue_in(&mut load.queues, waiter.queue.clone()))
        });
        joined.flatten().unwrap_or_default()
    }

    /// Gives the others in its queue the answer to a look that was `sent` after they came. Those who came later may
    /// not have it: it could be older than they are.
    pub fn share(&self, sent: Instant, answer: Result<Answer, Frame>) {
        self.loads.change(&self.name, |load| {
            let Some(own) = load.waiters.remove(&self.number) else { return };
            load.tell(sent, |queue| *queue == own.queue, &News::Answer(answer));
            load.waiters.insert(self.number, own);
        });
    }

    pub fn latest_miss(&self) -> Option<Instant> {
        self.loads.change(&self.name, |load| load.latest_miss)?
    }

    pub fn is_store_under_way(&self) -> bool {
        self.loads.change(&self.name, |load| load.storing > 0) == Some(true)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.loads.change(&self.name, |load| load.waiters.remove(&self.number));
    }
}

fn queue_in<K: std::hash::Hash + Eq>(queues: &mut HashMap<K, Weak<Queue>>, key: K) -> Arc<Queue> {
    queues.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::default();
        queues.insert(key, Arc::downgrade(&queue));
        queue
    })
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::backend::layout::Companion;

    const USER: User = User(1);

    fn question() -> Question {
        Question { channel: Companion::Lease, span: Span::KEY, detail: 0 }
    }

    /// Lets the clock move, so that no two events share an instant.
    fn later<T>(event: impl FnOnce() -> T) -> T {
        let before = Instant::now();
        while Instant::now() == before {}
        event()
    }

    #[test]
    fn a_result_goes_only_to_those_of_its_user_that_it_is_newer_than() {
        for (is_accepted, told) in [(false, [true, false, false, false]), (true, [true, false, true, false])] {
            let loads = Arc::new(Loads::default());
            let (name, token) = (loads.name(0, b"k"), Bytes::from("token"));
            let sit = |user| later(|| loads.sit(name.clone(), user, question()));
            let (before_the_lease, of_another_user) = (sit(USER), sit(User(2)));
            loads.grant(name.clone(), &token, Some(later(Instant::now)), (Duration::from_hours(1), 1), true);
            let during_the_load = sit(USER);
            let storing = later(|| loads.begin_store(name.clone(), &token, Span::KEY));
            let seats = [before_the_lease, of_another_user, during_the_load, sit(USER)];
            storing.hand_out(USER, Loaded::Absent, is_accepted, false);
            assert_eq!(seats.each_ref().map(|seat| seat.news().now_or_never().is_some()), told);
            drop((storing, seats));
            assert!(lock(&loads.table).loads.is_empty());
        }
    }

    #[test]
    fn leases_that_nobody_ends_stay_within_a_bound_and_are_swept() {
        let loads = Loads::default();
        for number in 0..MOST_LEASES + 10 {
            loads.grant(loads.name(0, &number.to_be_bytes()), &Bytes::new(), None, (Duration::ZERO, 1), true);
        }
        assert_eq!(lock(&loads.table).loads.len(), MOST_LEASES);
        assert_eq!((loads.sweep(), lock(&loads.table).loads.len()), (0, 0));
    }
}
