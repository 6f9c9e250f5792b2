//! Reading admitted keys into the cache, in the background.
//!
//! Unless a read has just found it, each is first looked at on an ordinary connection, so that Redis is not made to
//! track a name that does not exist without the budget's knowing. It is then read on a tracking one.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexMap;

use super::budget::{Budget, Grant, Name, Refusal};
use super::copy::Usage;
use super::feed::Feed;
use super::pace::Pace;
use super::tracker::{Tracker, Tracking};
use super::{Copy, Detail, Kind, Moment, Scope, lock};
use crate::backend::layout::{Companion, LEDGER, companion, slot_of};
use crate::backend::{Expect, Identity, Link, Node, Pool, Router};
use crate::metrics::Counter;
use crate::resp::{Encode, Frame, command};
use crate::stored::value::{ABSENT, PTTL, Question, Shape};
use crate::stored::{Bucket, Content, Record, Value, server_millis};

/// Keeps Redis's LRU informed, and bounds the changes that send no notice (`SWAPDB`, an ACL).
const LONGEST_LIFE: Duration = Duration::from_secs(10);
const RENEWED_BEFORE: Duration = Duration::from_secs(2);
const RETRY_TRACKING: Duration = Duration::from_secs(60);
/// Of a larger value that its readers already hold, only the mtime is kept.
const LARGEST_UNWANTED: usize = 2048;

/// Gives a user's ordinary connections.
pub type PoolOf = Rc<dyn Fn(&Identity) -> Rc<Pool>>;

/// Fills one scope until it ends.
pub async fn serve(scope: Weak<Scope>, router: Rc<Router>, budget: Rc<Budget>, pool_of: PoolOf) {
    let Some((tracker, work)) = scope.upgrade().map(|scope| (Tracker::new(&scope, router), scope.work.clone())) else {
        return;
    };
    let pace = Pace::new();
    while let Some(scope) = scope.upgrade() {
        if (1..pace.keys_per_round()).contains(&lock(&scope.wanted).len()) {
            tracker.rhythm.next_check(Moment::now()).await;
        }
        let round = Round { scope: &scope, tracker: &tracker, budget: &budget, pace: &pace };
        let by_node = round.take_wanted();
        if by_node.is_empty() {
            drop(scope);
            work.notified().await;
            continue;
        }
        for (node, keys) in by_node {
            let _ = round.fill(&pool_of(&scope.identity), &node, keys).await;
        }
        if let Some((reply, _)) = tracker.pool.tracking_refusal().filter(|(_, when)| when.elapsed() < RETRY_TRACKING) {
            static SAID: Once = Once::new();
            SAID.call_once(|| {
                tracing::warn!(reply = reply.string(), "running without the near cache: tracking is refused")
            });
            scope.is_refused.store(true, Relaxed);
            tokio::time::sleep(RETRY_TRACKING).await;
            scope.is_refused.store(false, Relaxed);
        }
    }
}

struct Wanted {
    kind: Kind,
    name: Box<[u8]>,
    detail: Detail,
    /// The copy that it is to replace, whose name Redis tracks already.
    previous: Option<Arc<Copy>>,
    shape: Shape,
    /// Whether it is known to exist in that shape, with no note to ask about.
    is_known: bool,
    /// A string whose mtime is wanted, and that had no note. The note's name is not tracked then.
    lacks_note: bool,
    grant: Option<Grant>,
}

struct Round<'a> {
    scope: &'a Arc<Scope>,
    tracker: &'a Tracker,
    budget: &'a Budget,
    pace: &'a Pace,
}

impl Round<'_> {
    fn router(&self) -> &Router {
        &self.tracker.pool.router
    }

    fn take_wanted(&self) -> IndexMap<Node, Vec<Wanted>> {
        let mut by_node = IndexMap::<Node, Vec<Wanted>>::new();
        let topology = self.router().topology();
        let generation = self.router().backend.generation();
        let now = Moment::now();
        while by_node.is_empty() && !lock(&self.scope.wanted).is_empty() {
            let mut wanted = lock(&self.scope.wanted);
            let count = wanted.len().min(self.pace.keys_per_round());
            let taken: Vec<_> = wanted.drain(..count).collect();
            drop(wanted);
            let copies = self.scope.cache.table.read();
            for ((kind, name), (detail, found)) in taken {
                let previous = copies.peek(&self.scope.key(kind, &*name)).filter(|copy| copy.generation == generation);
                let detail = previous.map_or(detail, |copy| copy.detail.with(detail));
                let suffices =
                    |copy: &Arc<Copy>| copy.usage.is_current() && copy.detail == detail && now < copy.renewal_due;
                if let Some(node) = topology.owner(slot_of(&name)).filter(|_| !previous.is_some_and(suffices)) {
                    let previous = previous.cloned();
                    let shape = found.unwrap_or_default();
                    let is_known = kind == Kind::Value && found.is_some() && (shape == Shape::Entry || !detail.mtime);
                    let key = Wanted { kind, name, detail, previous, shape, is_known, lacks_note: false, grant: None };
                    by_node.entry(node.clone()).or_default().push(key);
                }
            }
        }
        by_node
    }

    async fn fill(&self, ordinary: &Rc<Pool>, node: &Node, keys: Vec<Wanted>) -> Result<(), Frame> {
        // Before the link is chosen: what is read on one that is being given up must not be served.
        let generation = self.router().backend.generation();
        let tracking = self.tracker.tracking(self.scope, node).await?;
        let untracked = ordinary.link(node).await?;
        let mut keys = self.examine(&untracked, &tracking, keys).await;
        if keys.is_empty() {
            return Ok(());
        }
        let began = Moment::now();
        self.tracker.filling.replace(keys.iter().map(|key| (key.name.clone(), false)).collect());
        let mut records = read(&tracking.link, &keys).await;
        tracking.feed.note_round_trip(began);
        self.pace.note_round(keys.len(), records.iter().flatten().map(|(record, _)| record.size()).sum());
        keys.iter_mut().for_each(|key| key.grant = None);
        confirm_missing_notes(&untracked, &keys, &mut records).await;
        let mut ledger_feed = None;
        if records.iter().flatten().any(|(record, _)| record.tagged.is_some()) {
            ledger_feed = self.ledger_feed().await.ok();
        }

        let cache = &self.scope.cache;
        let recorder = &self.router().recorder;
        let spoiled = self.tracker.filling.take();
        let mut made = Vec::new();
        for (key, found) in keys.into_iter().zip(records) {
            let hash = cache.admission.hash_of(&key.name);
            let found = found.filter(|_| spoiled.get(&key.name) == Some(&false) && tracking.link.is_open());
            let found = found.and_then(|(record, life)| Some((self.detached(record, key.detail)?, life)));
            let Some((record, life)) = found.filter(|(record, _)| record.tagged.is_none() || ledger_feed.is_some())
            else {
                self.turn_away(&key);
                continue;
            };
            // Jitter keeps copies that were made together from all ending together.
            let longest = LONGEST_LIFE.mul_f32(1.0 - fastrand::f32() / 5.0);
            let hits = key.previous.filter(|copy| copy.usage.retire()).map_or(0, |copy| copy.usage.hits());
            let copy = Copy {
                ledger_feed: record.tagged.as_ref().and(ledger_feed.clone()),
                record,
                detail: key.detail,
                feed: tracking.feed.clone(),
                generation,
                // Counted from before the read was sent, so that the copy never outlives its key.
                expires: began.plus(life.min(longest)),
                renewal_due: began.plus(longest - RENEWED_BEFORE),
                usage: Usage::new(hash, hits),
            };
            made.push((self.scope.key(key.kind, key.name[..].into()), copy));
        }
        recorder.add(Counter::NearFills, made.len() as u64);
        cache.table.change(recorder, |copies| {
            made.into_iter().for_each(|(key, copy)| copies.insert(key, copy, &cache.admission));
        });
        Ok(())
    }

    /// Learns how each key is stored, and keeps those that the budget has room for.
    async fn examine(&self, untracked: &Link, tracking: &Tracking, keys: Vec<Wanted>) -> Vec<Wanted> {
        let mut looks = Vec::new();
        let count: usize = keys.iter().map(|key| key.ask_to_look(&mut looks)).sum();
        let replies =
            if count > 0 { untracked.send(&looks.into(), Expect::Replies(count)).frames().await } else { Vec::new() };
        let mut replies = replies.into_iter();
        let mut kept = Vec::new();
        for mut key in keys {
            let names = key.take_look(&mut replies);
            // An empty slot of a Cluster moves to another node without any notice.
            let must_exist = key.kind == Kind::Bucket || self.router().is_cluster();
            let Some(names) = names.filter(|names| !must_exist || matches!(names[0], Name::Existing)) else {
                self.turn_away(&key);
                continue;
            };
            let is_tracked = |copy: &Arc<Copy>| Arc::ptr_eq(&copy.feed, &tracking.feed) && copy.detail == key.detail;
            if key.previous.as_ref().is_some_and(is_tracked) {
                kept.push(key);
            } else {
                match self.budget.take(&untracked.node, names).await {
                    Ok(grant) => kept.push(Wanted { grant: Some(grant), ..key }),
                    Err(Refusal::NotYet) => self.scope.want(key.kind, &key.name, key.detail, None),
                    Err(Refusal::NoRoom) => self.turn_away(&key),
                }
            }
        }
        kept
    }

    async fn ledger_feed(&self) -> Result<Arc<Feed>, Frame> {
        let node = self.tracker.pool.router.owner(slot_of(LEDGER)).await?;
        Ok(self.tracker.tracking(self.scope, &node).await?.feed.clone())
    }

    /// The record with bytes of its own, so that it does not keep a whole read buffer alive. None if it cannot be kept.
    fn detached(&self, mut record: Record, detail: Detail) -> Option<Record> {
        let largest = self.scope.cache.table.largest_content;
        if let Content::Value(value) = &mut record.content
            && !detail.bytes
        {
            value.bytes.take_if(|bytes| bytes.len() > largest.min(LARGEST_UNWANTED));
        }
        if record.size() > largest || matches!(record.content, Content::Nothing) && self.router().is_cluster() {
            return None;
        }
        if let Content::Value(Value { bytes: Some(bytes), .. }) | Content::Text(bytes) = &mut record.content {
            *bytes = Bytes::copy_from_slice(bytes);
        }
        Some(record)
    }

    fn turn_away(&self, key: &Wanted) {
        let admission = &self.scope.cache.admission;
        admission.turn_away(admission.hash_of(&key.name));
        self.router().recorder.add(Counter::NearTurnedAway, 1);
    }
}

/// A record, and how long it stays as it is unless it is written.
type Found = Option<(Record, Duration)>;

impl Wanted {
    /// Writes the requests that tell how it is stored, and gives their number.
    fn ask_to_look(&self, out: &mut impl Encode) -> usize {
        if self.is_known {
            return 0;
        }
        out.raw(if self.kind == Kind::Value { b"*2\r\n$4\r\nTYPE\r\n" } else { PTTL });
        out.bulk(&self.name);
        if self.detail.mtime {
            out.raw(&ask_for_note(&self.name));
        }
        1 + usize::from(self.detail.mtime)
    }

    /// Takes their replies, and gives the names that reading it would have Redis track. None if Redis refused.
    fn take_look(&mut self, replies: &mut impl Iterator<Item = Frame>) -> Option<&'static [Name]> {
        if self.is_known {
            return Some(&[Name::Existing]);
        }
        let held = replies.next().unwrap_or_default();
        let has_note = self.detail.mtime && replies.next().and_then(|reply| reply.integer()) == Some(1);
        let is_absent = held.text() == b"none" || held.integer() == Some(ABSENT);
        self.shape = if held.text() == b"hash" { Shape::Entry } else { Shape::String };
        self.lacks_note = self.detail.mtime && self.shape == Shape::String && (!has_note || is_absent);
        match () {
            () if held.is_error() => None,
            () if is_absent => Some(&[Name::Absent]),
            () if has_note && self.shape == Shape::String => Some(&[Name::Existing; 2]),
            () => Some(&[Name::Existing]),
        }
    }

    fn question(&self) -> Question {
        Question { shape: self.shape, with_mtime: self.detail.mtime && !self.lacks_note, with_ttl: true }
    }

    fn ask(&self, out: &mut impl Encode) -> usize {
        match self.kind {
            Kind::Value => return self.question().ask(&self.name, out),
            Kind::Get => out.raw(b"*2\r\n$3\r\nGET\r\n"),
            Kind::MultiGet | Kind::Bucket => out.raw(b"*2\r\n$4\r\nMGET\r\n"),
        }
        out.bulk(&self.name);
        out.raw(PTTL);
        out.bulk(&self.name);
        2
    }

    fn answer(&self, replies: &mut impl Iterator<Item = Frame>) -> Option<(Record, Option<i64>)> {
        if self.kind == Kind::Value {
            return self.question().answer(&self.name, replies).ok();
        }
        let held = replies.next()?;
        let ttl = replies.next()?.integer();
        let held = if self.kind == Kind::Get { held.ok().ok()? } else { held.children().next()? };
        if self.kind == Kind::Bucket {
            let (bucket, tagged) = Bucket::from_stored(held.text())?;
            return Some((Record { tagged, ..Content::Bucket(bucket).into() }, ttl));
        }
        Some((Record::text(&held), ttl))
    }
}

async fn read(link: &Link, keys: &[Wanted]) -> Vec<Found> {
    let mut requests = Vec::new();
    let mut count: usize = keys.iter().map(|key| key.ask(&mut requests)).sum();
    if keys.iter().any(|key| key.shape == Shape::Entry) {
        requests.raw(b"*1\r\n$4\r\nTIME\r\n");
        count += 1;
    }
    let mut replies = link.send(&requests.into(), Expect::Replies(count)).frames().await.into_iter();
    let answers: Vec<_> = keys.iter().map(|key| key.answer(&mut replies)).collect();
    let now = replies.next().as_ref().and_then(server_millis);
    let with_life = |(record, ttl): (Record, Option<i64>)| {
        let ttl = ttl.filter(|&ttl| (ttl == ABSENT) == matches!(record.content, Content::Nothing))?;
        let mut life = if ttl < 0 { i64::MAX } else { ttl };
        if let Some(stale_at) = record.stale_at {
            life = life.min(stale_at.saturating_sub(now?));
        }
        Some((record, Duration::from_millis(u64::try_from(life.saturating_sub(1)).ok()?)))
    };
    answers.into_iter().map(|answer| with_life(answer?)).collect()
}

/// `MTSET` may have come between the look and the read. After the read, it would bring a notice for the key.
async fn confirm_missing_notes(untracked: &Link, keys: &[Wanted], records: &mut [Found]) {
    let is_string = |found: &Found| matches!(found, Some((Record { content: Content::Value(_), .. }, _)));
    let doubtful = keys.iter().zip(records).filter(|(key, found)| key.lacks_note && is_string(found));
    let asked: Vec<_> =
        doubtful.map(|(key, found)| (untracked.send(&ask_for_note(&key.name), Expect::Replies(1)), found)).collect();
    for (exists, found) in asked {
        if exists.frame().await.integer() != Some(0) {
            *found = None;
        }
    }
}

fn ask_for_note(key: &[u8]) -> Bytes {
    command(&[b"EXISTS", &companion(Companion::Note, key)[..]])
}
