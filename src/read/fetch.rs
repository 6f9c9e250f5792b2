//! Reading the keys of a batch with plain commands.

use std::rc::Rc;

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::judge::judge_tags;
use super::parts::{Part, Read, Source, Stage};
use super::query::Query;
use super::strings;
use crate::backend::layout::{LEDGER_SLOT, slot_of};
use crate::backend::{Expect, Link, PendingReply, Pool, Readiness};
use crate::near::Kind;
use crate::resp::{Encode, Frame, Outbox, command};
use crate::stored::value::{Shape, Unreadable, ValueRequest};
use crate::stored::{Bucket, CatchUp, Content, Position, Record, server_millis};
use crate::tenant::Tenant;

/// Where some keys of a read are, and their positions. None stands for all that are unread.
type Group = (u16, Option<Vec<usize>>);

/// What is asked of one server.
struct Asked {
    link: Rc<Link>,
    /// One of its slots.
    slot: u16,
    count: usize,
    has_entries: bool,
    replies: Option<Rc<PendingReply>>,
    time: Option<Rc<PendingReply>>,
}

pub struct Fetch {
    asked: SmallVec<[Asked; 1]>,
    /// For each group of each read, its place in `asked`. None if its server cannot be reached.
    routes: SmallVec<[Option<u16>; 16]>,
    catch_up: Option<Rc<CatchUp>>,
    known: Position,
    /// One `MGET` for all the keys, in place of all that.
    strings: Option<Rc<PendingReply>>,
}

impl Fetch {
    /// Asks for the keys that are unread. `Err` is a slot whose server must be connected to first, and then nothing
    /// has been sent.
    pub fn send(tenant: &Tenant, pool: &Pool, reads: &mut [&mut Read]) -> Result<Self, u16> {
        let known = tenant.ledger.copy.read().position();
        let strings = strings::send(tenant, pool, reads);
        let mut fetch = Self { asked: SmallVec::new(), routes: SmallVec::new(), catch_up: None, known, strings };
        if fetch.strings.is_some() {
            return Ok(fetch);
        }
        let is_cluster = pool.router.is_cluster();
        for (slot, _) in reads.iter().flat_map(|read| groups_of(read)) {
            let route = match fetch.routes.first().filter(|_| !is_cluster) {
                Some(&only) => only,
                None => fetch.route(pool, slot)?,
            };
            fetch.routes.push(route);
        }

        let mut routes = fetch.routes.iter();
        for read in reads.iter_mut() {
            for (_, positions) in groups_of(read) {
                let Some(&Some(route)) = routes.next() else { continue };
                let Asked { link, count, has_entries, .. } = &mut fetch.asked[usize::from(route)];
                link.write(|out| *count += ask(tenant, read, positions.as_deref(), out));
                *has_entries |=
                    matches!(read.query, Query::BucketGet(_)) || has_entries_among(read, positions.as_deref());
            }
        }
        for asked in &mut fetch.asked {
            asked.replies = Some(asked.link.expect(Expect::Replies(asked.count)));
            if asked.has_entries && tenant.shape_hints.needs_time.get() {
                asked.time = Some(asked.link.send(&command(&["TIME"]), Expect::Replies(1)));
            }
        }
        // On a Cluster the ledger is on another link. Only one read by itself cannot show that it was read earlier.
        if fetch.asked.iter().any(|asked| asked.has_entries)
            && (reads.len() == 1 || !pool.router.is_sharded())
            && let Readiness::Ready(link) = pool.readiness_unless_silent(LEDGER_SLOT)
        {
            fetch.catch_up = Some(tenant.ledger.catch_up(&link));
        }
        Ok(fetch)
    }

    fn route(&mut self, pool: &Pool, slot: u16) -> Result<Option<u16>, u16> {
        let link = match pool.readiness_unless_silent(slot) {
            Readiness::Ready(link) => link,
            Readiness::Failed(_) => return Ok(None),
            Readiness::MustConnect => return Err(slot),
        };
        let place = self.asked.iter().position(|asked| Rc::ptr_eq(&asked.link, &link)).unwrap_or_else(|| {
            self.asked.push(Asked { link, slot, count: 0, has_entries: false, replies: None, time: None });
            self.asked.len() - 1
        });
        Ok(Some(place as u16))
    }

    /// Gives the same reads what Redis said.
    pub async fn receive(self: Box<Self>, tenant: &Tenant, pool: &Rc<Pool>, reads: &mut [&mut Read]) {
        if let Some(pending_reply) = self.strings {
            strings::take(reads, &pool.unless_silent(&[0], pending_reply.frame()).await.unwrap_or_default());
            return strings::learn(tenant, reads);
        }
        // One of Redis's own reads waits as long as Redis takes.
        let is_patient = reads.iter().any(|read| read.query.is_forwardable());
        let mut answers = SmallVec::<[_; 1]>::new();
        for Asked { replies, time, slot, count, .. } in &self.asked {
            let Some(last) = time.as_ref().or(replies.as_ref()) else { continue };
            let slots = if is_patient { &[][..] } else { std::slice::from_ref(slot) };
            if let Err(silence) = pool.unless_silent(slots, last.done()).await {
                let errors = PendingReply::default();
                errors.deliver(silence.0.repeat(*count).into(), true);
                answers.push((errors.take_frames(), None));
            } else if let Some(replies) = replies {
                let now = time.as_ref().and_then(|time| server_millis(&time.take_frames().next()?));
                answers.push((replies.take_frames(), now));
            }
        }
        let mut routes = self.routes.iter();
        for read in reads.iter_mut() {
            for (_, positions) in groups_of(read) {
                let Some(&Some(route)) = routes.next() else {
                    // The script's way says what is wrong, or finds the slot's new owner.
                    read.stage = Stage::NeedsScript;
                    continue;
                };
                let (replies, now) = &mut answers[usize::from(route)];
                let Err(error) = take(tenant, read, positions.as_deref(), replies, *now) else { continue };
                let is_redirect =
                    |error: &Frame| pool.router.is_redirect(error, &self.asked[usize::from(route)].link.node);
                let is_final = read.query.is_forwardable() && !is_redirect(&error);
                read.stage = if is_final { Stage::Answered(error) } else { Stage::NeedsScript };
            }
            if read.stage == Stage::NeedsScript {
                read.start_over();
            }
        }
        strings::learn(tenant, reads);
        judge_tags(tenant, pool, reads, self.known, self.catch_up).await;
    }
}

fn groups_of(read: &Read) -> SmallVec<[Group; 1]> {
    if !read.parts.iter().any(Part::is_unread) {
        return SmallVec::new();
    } else if let Some(slot) = read.slot {
        return [(slot, None)].into();
    }
    let mut groups = IndexMap::<u16, Vec<usize>>::new();
    read.query.for_each_key(read.request.args(), |position, name| {
        if read.parts[position].is_unread() {
            groups.entry(slot_of(name)).or_default().push(position);
        }
    });
    groups.into_iter().map(|(slot, positions)| (slot, Some(positions))).collect()
}

/// Writes the requests for one group, and gives their number.
fn ask(tenant: &Tenant, read: &mut Read, positions: Option<&[usize]>, out: &mut Outbox) -> usize {
    let args = read.request.args();
    match &read.query {
        query if query.kind() == Some(Kind::Value) => {
            let mut count = 0;
            for position in positions_of(read.parts.len(), positions) {
                let part = &mut read.parts[position];
                if part.is_unread() {
                    let key = query.key(args, position);
                    let shape = *part.shape.get_or_insert_with(|| tenant.shape_hints.shape_of(key));
                    count += question(query, part, shape).ask(key, out);
                }
            }
            return count;
        }
        query if query.is_forwardable() && is_whole(read, positions) => {
            out.shared(read.request.raw());
            return 1;
        }
        // The script checks the user's right to the series itself, so this must too.
        Query::BucketGet(_) => out.raw(&command(&[b"EXISTS", args.at(1)])),
        _ => {}
    }
    out.array(1 + positions.map_or_else(|| read.parts.iter().filter(|part| part.is_unread()).count(), <[_]>::len));
    out.bulk(b"MGET");
    match positions {
        Some(positions) => positions.iter().for_each(|position| out.bulk(args.at(1 + position))),
        None => read.query.for_each_key(args, |position, name| {
            if read.parts[position].is_unread() {
                out.bulk(name);
            }
        }),
    }
    1 + usize::from(matches!(read.query, Query::BucketGet(_)))
}

/// The positions of a group, or of all `count` keys.
fn positions_of(count: usize, group: Option<&[usize]>) -> impl Iterator<Item = usize> {
    (0..group.map_or(count, <[_]>::len)).map(move |index| group.map_or(index, |group| group[index]))
}

fn has_entries_among(read: &Read, group: Option<&[usize]>) -> bool {
    positions_of(read.parts.len(), group).any(|position| read.parts[position].shape == Some(Shape::Entry))
}

fn is_whole(read: &Read, positions: Option<&[usize]>) -> bool {
    positions.is_none() && read.parts.iter().all(Part::is_unread)
}

fn question(query: &Query, part: &Part, shape: Shape) -> ValueRequest {
    // To MEMOGET, an absent entry and a foreign hash are both a case for the script.
    let with_ttl = shape == Shape::Entry && !matches!(query, Query::MemoGet(_) | Query::MemoMGet(..));
    ValueRequest { shape, with_mtime: part.needs_note(query), with_ttl }
}

/// Takes the replies to `ask`. `Err` is Redis's error.
fn take(
    tenant: &Tenant,
    read: &mut Read,
    positions: Option<&[usize]>,
    replies: &mut impl Iterator<Item = Frame>,
    now: Option<i64>,
) -> Result<(), Frame> {
    if read.query.kind() == Some(Kind::Value) {
        // Every key takes its replies, whatever became of those before it.
        let mut outcome = Ok(());
        for position in positions_of(read.parts.len(), positions) {
            if read.parts[position].is_unread() {
                outcome = outcome.and(take_value(tenant, read, position, replies, now));
            }
        }
        return outcome;
    }
    let is_buckets = matches!(read.query, Query::BucketGet(_));
    let right = is_buckets.then(|| replies.next().unwrap_or_default());
    let reply = replies.next().unwrap_or_default().ok()?;
    right.map(Frame::ok).transpose()?;
    if !is_buckets && is_whole(read, positions) {
        read.stage = Stage::Answered(reply);
        return Ok(());
    }
    let unread = || (0..read.parts.len()).filter(|&position| read.parts[position].is_unread()).collect();
    for (position, held) in positions.map_or_else(unread, <[_]>::to_vec).into_iter().zip(reply.children()) {
        let record = if is_buckets { Bucket::from_stored(held.text()) } else { Some(Record::text(&held)) };
        read.parts[position].source = record.map_or(Source::Script, |record| Source::Redis(Box::new(record)));
    }
    Ok(())
}

fn take_value(
    tenant: &Tenant,
    read: &mut Read,
    position: usize,
    replies: &mut impl Iterator<Item = Frame>,
    now: Option<i64>,
) -> Result<(), Frame> {
    let key = read.query.key(read.request.args(), position);
    let part = &mut read.parts[position];
    let shape = part.shape.unwrap_or_default();
    let record = match question(&read.query, part, shape).answer(key, replies) {
        Ok((record, _)) => record,
        Err(Unreadable::OtherShape) => {
            part.shape = Some(shape.other());
            return Ok(());
        }
        Err(Unreadable::NeedsScript) => {
            part.source = Source::Script;
            return Ok(());
        }
        Err(Unreadable::Refused(error)) => return Err(error),
    };
    if matches!(record.content, Content::Value(_)) {
        tenant.shape_hints.learn(key, shape);
    }
    match (record.stale_at, now) {
        (Some(_), None) => tenant.shape_hints.needs_time.set(true),
        (Some(stale_at), Some(now)) if stale_at <= now => part.source = Source::Script,
        _ => part.source = Source::Redis(Box::new(record)),
    }
    Ok(())
}
