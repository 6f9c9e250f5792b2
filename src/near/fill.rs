//! Reading admitted keys into the cache, in the background.
//!
//! A string's note is not tracked, since whatever gives a key another mtime also writes the key.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexMap;

use super::batch_size::BatchSize;
use super::connection::Connection;
use super::entry::EntryState;
use super::request::Request;
use super::tracker::Tracker;
use super::{CachedEntry, Fields, Kind, Moment, Scope, lock};
use crate::backend::layout::{LEDGER, LEDGER_SLOT, slot_of};
use crate::backend::{Expect, Link, Node, Router};
use crate::metrics::Counter;
use crate::resp::{Encode, command};
use crate::stored::value::{ABSENT, Shape};
use crate::stored::{Content, Record, Value, server_millis};

/// Bounds any change that neither a notice nor a check shows.
const LONGEST_LIFE: Duration = Duration::from_secs(10);
const RENEWED_BEFORE: Duration = Duration::from_secs(3);
/// Keys that cannot be tracked now go on being admitted, through no fault of theirs. They gather for this long.
const REST_AFTER_UNTRACKED_KEYS: Duration = Duration::from_millis(20);
/// Of a larger value that its readers already hold, only the mtime is kept.
const LARGEST_UNWANTED: usize = 2048;

/// Fills one scope until it ends.
pub async fn serve(scope: Weak<Scope>, tracker: Rc<Tracker>) {
    let Some(work) = scope.upgrade().map(|scope| scope.work.clone()) else { return };
    let (batch_size, met_untracked) = (BatchSize::new(), Cell::new(false));
    while let Some(scope) = scope.upgrade() {
        if (1..batch_size.keys_per_round()).contains(&lock(&scope.wanted).len()) {
            tracker.piggyback.next_check(Moment::now()).await;
        }
        let round = Round { scope: &scope, tracker: &tracker, batch_size: &batch_size, met_untracked: &met_untracked };
        let by_node = round.take_wanted();
        if by_node.is_empty() {
            drop(scope);
            if met_untracked.take() {
                tokio::time::sleep(REST_AFTER_UNTRACKED_KEYS).await;
            }
            work.notified().await;
            continue;
        }
        if tracker.is_worthwhile(by_node.values().map(Vec::len).sum()) {
            for (node, keys) in by_node {
                round.fill(&node, keys).await;
            }
        }
        if let Some(pause) = tracker.take_refusal() {
            scope.is_refused.store(true, Relaxed);
            tokio::time::sleep(pause).await;
            scope.is_refused.store(false, Relaxed);
        }
    }
}

struct PendingFill {
    kind: Kind,
    name: Box<[u8]>,
    fields: Fields,
    /// The copy that it is to replace.
    previous: Option<Arc<CachedEntry>>,
    shape: Option<Shape>,
}

impl PendingFill {
    fn request(&self) -> Request {
        Request { kind: self.kind, is_entry: self.shape == Some(Shape::Entry), with_mtime: self.fields.mtime }
    }
}

struct Found {
    record: Record,
    /// How long its key lasts, and how long it stays as it is, unless it is written.
    key_life: Duration,
    life: Duration,
}

struct Round<'a> {
    scope: &'a Arc<Scope>,
    tracker: &'a Tracker,
    batch_size: &'a BatchSize,
    met_untracked: &'a Cell<bool>,
}

impl Round<'_> {
    fn router(&self) -> &Rc<Router> {
        self.tracker.router()
    }

    fn take_wanted(&self) -> IndexMap<Node, Vec<PendingFill>> {
        let mut by_node = IndexMap::<Node, Vec<PendingFill>>::new();
        let topology = self.router().topology();
        let generation = self.router().backend.generation();
        let now = Moment::now();
        while by_node.is_empty() && !lock(&self.scope.wanted).is_empty() {
            let mut wanted = lock(&self.scope.wanted);
            let count = wanted.len().min(self.batch_size.keys_per_round());
            let taken: Vec<_> = wanted.drain(..count).collect();
            drop(wanted);
            let copies = self.scope.cache.table.read();
            for ((kind, name), (fields, found)) in taken {
                let previous = copies.peek(&self.scope.key(kind, &*name)).filter(|copy| copy.generation == generation);
                let fields = previous.map_or(fields, |copy| copy.fields.with(fields));
                let suffices = |copy: &Arc<CachedEntry>| {
                    copy.state.is_current() && copy.fields == fields && now < copy.renewal_due
                };
                if let Some(node) = topology.owner(slot_of(&name)).filter(|_| !previous.is_some_and(suffices)) {
                    let shape = if kind == Kind::Value { found } else { Some(Shape::String) };
                    let key = PendingFill { kind, name, fields, previous: previous.cloned(), shape };
                    by_node.entry(node.clone()).or_default().push(key);
                }
            }
        }
        by_node
    }

    async fn fill(&self, node: &Node, mut keys: Vec<PendingFill>) {
        // Before the link is chosen: what is read on one that is being given up must not be served.
        let generation = self.router().backend.generation();
        let names: Vec<_> = keys.iter().map(|key| &*key.name).collect();
        let Some(connection) = self.tracker.track(self.scope, node, &names).await else {
            return self.met_untracked.set(true);
        };
        learn_shapes(&connection.link, &mut keys).await;
        let keys = self.keep_provable(&connection, keys).await;
        if keys.is_empty() {
            return;
        }
        let began = Moment::now();
        *lock(&self.scope.filling) = keys.iter().map(|key| (key.name.clone(), false)).collect();
        let records = read(&connection, &keys, began).await;
        connection.queue.note_round_trip(began);
        self.batch_size.note_round(keys.len(), records.iter().flatten().map(|found| found.record.size()).sum());
        let mut to_ledger = None;
        if records.iter().flatten().any(|found| found.record.tagged.is_some()) {
            to_ledger = self.connection_to_ledger(&keys[0].name).await;
        }
        if !connection.is_open() {
            return;
        }

        let cache = &self.scope.cache;
        let mut made = Vec::new();
        for (key, found) in keys.into_iter().zip(records) {
            let found =
                found.and_then(|found| Some(Found { record: self.trimmed(found.record, key.fields)?, ..found }));
            let Some(Found { mut record, key_life, life }) =
                found.filter(|found| found.record.tagged.is_none() || to_ledger.is_some())
            else {
                self.turn_away(&key);
                continue;
            };
            let to_ledger = record.tagged.as_ref().and(to_ledger.as_ref());
            // Jitter keeps copies that were made together from all ending together.
            let longest = LONGEST_LIFE.mul_f32(1.0 - fastrand::f32() / 5.0);
            let hits = key.previous.as_ref().filter(|copy| copy.state.retire()).map_or(0, |copy| copy.state.hits());
            let copy = CachedEntry {
                bulk_reply: detach_bytes(&mut record),
                record,
                fields: key.fields,
                queue: connection.queue.clone(),
                ledger_queue: to_ledger.map(|connection| connection.queue.clone()),
                prefixes: [connection.prefix_of(&key.name), to_ledger.and_then(|it| it.prefix_of(LEDGER))],
                generation,
                // Counted from before the read was sent, so that the copy never outlives its key.
                expires: began.plus(life.min(longest)),
                key_expires: began.plus(key_life),
                renewal_due: began.plus(longest - RENEWED_BEFORE),
                state: EntryState::new(cache.admission.hash_of(&key.name), hits, began),
            };
            made.push((key, copy));
        }
        // Held until the copies are in the table, where the next change will find them.
        let mut changes = lock(&self.scope.filling);
        let mut copies = cache.table.write();
        for (key, copy) in made {
            if changes.get(&key.name) == Some(&false) {
                copies.insert(self.scope.key(key.kind, key.name[..].into()), copy, &cache.admission);
                self.router().recorder.add(Counter::NearFills, 1);
            } else {
                self.turn_away(&key);
            }
        }
        changes.clear();
        drop(copies);
        cache.table.report(&self.router().recorder);
    }

    /// Keeps the keys whose changes the connection hears of, and whose rights its checks show.
    async fn keep_provable(&self, connection: &Connection, keys: Vec<PendingFill>) -> Vec<PendingFill> {
        let mut kept = Vec::new();
        for key in keys {
            if connection.prefix_of(&key.name).is_none() {
                self.met_untracked.set(true);
            } else if connection.rights.cover(&connection.link, key.request(), &key.name).await {
                kept.push(key);
            } else {
                self.turn_away(&key);
            }
        }
        kept
    }

    /// On a Cluster, each check reads the ledger anyway, to show that its slot has not moved.
    async fn connection_to_ledger(&self, key: &[u8]) -> Option<Rc<Connection>> {
        let node = self.router().owner(LEDGER_SLOT).await.ok()?;
        if !self.router().is_cluster() {
            self.tracker.track(self.scope, &node, &[key, LEDGER]).await
        } else {
            self.tracker.reach(self.scope, &node, key).await
        }
    }

    /// As much of the record as is worth keeping, if any is.
    fn trimmed(&self, mut record: Record, fields: Fields) -> Option<Record> {
        let largest = self.scope.cache.table.largest_content;
        if let Content::Value(value) = &mut record.content
            && !fields.bytes
        {
            value.bytes.take_if(|bytes| bytes.len() > largest.min(LARGEST_UNWANTED));
        }
        // An empty slot of a Cluster moves to another node without any notice.
        if record.size() > largest || matches!(record.content, Content::Nothing) && self.router().is_cluster() {
            return None;
        }
        Some(record)
    }

    fn turn_away(&self, key: &PendingFill) {
        let admission = &self.scope.cache.admission;
        admission.turn_away(admission.hash_of(&key.name));
        self.router().recorder.add(Counter::NearTurnedAway, 1);
    }
}

/// Moves a record's bytes into a reply of their own, so that they do not keep a whole read buffer alive.
fn detach_bytes(record: &mut Record) -> Option<Bytes> {
    let (Content::Value(Value { bytes: Some(bytes), .. }) | Content::Text(bytes)) = &mut record.content else {
        return None;
    };
    let mut reply = Vec::with_capacity(bytes.len() + 16);
    reply.bulk(bytes);
    let (end, reply) = (reply.len() - 2, Bytes::from(reply));
    *bytes = reply.slice(end - bytes.len()..end);
    Some(reply)
}

/// Asks for the type of each key that no read has just found.
async fn learn_shapes(link: &Link, keys: &mut [PendingFill]) {
    let unknown = keys.iter_mut().filter(|key| key.shape.is_none());
    let asked: Vec<_> =
        unknown.map(|key| (link.send(&command(&[b"TYPE", &*key.name]), Expect::Replies(1)), key)).collect();
    for (reply, key) in asked {
        key.shape = Some(if reply.frame().await.text() == b"hash" { Shape::Entry } else { Shape::String });
    }
}

async fn read(connection: &Connection, keys: &[PendingFill], now: Moment) -> Vec<Option<Found>> {
    let link = &connection.link;
    let mut requests = Vec::new();
    let mut count: usize = keys.iter().map(|key| key.request().write(&key.name, &mut requests)).sum();
    if keys.iter().any(|key| key.request().is_entry) {
        requests.raw(b"*1\r\n$4\r\nTIME\r\n");
        count += 1;
    }
    let replies = link.send(&requests.into(), Expect::Replies(count));
    if let Some(canary) = &connection.canary {
        canary.renew(link, now);
        if !connection.finds_canary(&canary.ask(link).frame().await) {
            return keys.iter().map(|_| None).collect();
        }
    }
    let mut replies = replies.frames().await.into_iter();
    let answers: Vec<_> = keys.iter().map(|key| key.request().answer(&key.name, &mut replies)).collect();
    let server_now = replies.next().as_ref().and_then(server_millis);
    let short_of = |millis: i64| u64::try_from(millis.saturating_sub(1)).ok().map(Duration::from_millis);
    let with_life = |(record, ttl): (Record, Option<i64>)| {
        let ttl = ttl.filter(|&ttl| (ttl == ABSENT) == matches!(record.content, Content::Nothing))?;
        let key_life = if ttl < 0 { Duration::MAX } else { short_of(ttl)? };
        let fresh_for =
            record.stale_at.map_or(Some(key_life), |stale_at| short_of(stale_at.saturating_sub(server_now?)))?;
        Some(Found { record, key_life, life: key_life.min(fresh_for) })
    };
    answers.into_iter().map(|answer| with_life(answer?)).collect()
}
