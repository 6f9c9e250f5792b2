//! Taking the keys of a batch from the near cache.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::parts::{Part, Read, Source, Stage};
use crate::config::NearMode;
use crate::near::{Kind, MaxAge, Moment, Scope, Validation, ValidationRequest};

/// Copies beside keys that are read from Redis take a second round trip in `strict`. That pays only if they are
/// most of the batch, and either Redis is close or they are large.
const FEWEST_COPIES_IN_PART: usize = 3;
const COPIES_PER_MISS: usize = 3;
const CLOSE: Duration = Duration::from_micros(500);
const LARGE: usize = 64 * 1024;

/// The copies that a batch relies on.
pub struct CachedKeys {
    scope: Arc<Scope>,
    /// None until the other keys have been read: a copy must not be older than a key that was read before it.
    validation: Option<Validation>,
    pub are_all: bool,
}

#[derive(Default)]
struct Tally {
    copies: usize,
    misses: usize,
    bytes: usize,
    round_trip: Duration,
    has_uncovered: bool,
}

impl Tally {
    fn pays_in_part(&self) -> bool {
        let are_many = self.copies >= FEWEST_COPIES_IN_PART.max(COPIES_PER_MISS * self.misses);
        are_many && self.round_trip < CLOSE || self.bytes >= LARGE
    }
}

impl CachedKeys {
    /// Gives the reads their copies, if using them is worthwhile. `last_write` is the connection's own.
    pub fn take(scope: &Arc<Scope>, generation: u64, last_write: Moment, reads: &mut [&mut Read]) -> Option<Self> {
        let now = Moment::now();
        let tally = look_up(scope, generation, now, reads);
        let max_age = max_age(scope, tally.has_uncovered, last_write);
        let are_all = tally.misses == 0;
        let can_validate_now = are_all || !matches!(max_age, MaxAge::Zero);
        let is_scripted = reads.iter().any(|read| read.stage == Stage::NeedsScript);
        if tally.copies == 0 || is_scripted || !(can_validate_now || tally.pays_in_part()) {
            reads.iter_mut().for_each(|read| read.start_over());
            return None;
        }
        let validation = can_validate_now.then(|| validate(max_age, now, reads));
        Some(Self { scope: scope.clone(), validation, are_all })
    }

    /// Whether they may be served. Call once the other keys have been read.
    pub async fn hold(self, reads: &[&mut Read]) -> bool {
        let validation = self.validation.unwrap_or_else(|| validate(MaxAge::Zero, Moment::now(), reads));
        let copies = reads.iter().flat_map(|read| &read.parts).filter_map(Part::copy);
        validation.holds(&self.scope, copies).await
    }
}

/// `has_uncovered` says that a key is under no `cache-prefix`.
pub(super) fn max_age(scope: &Scope, has_uncovered: bool, last_write: Moment) -> MaxAge {
    match scope.cache.mode {
        NearMode::Coherent if has_uncovered => MaxAge::Zero,
        NearMode::Coherent | NearMode::Relaxed => MaxAge::Within { window: scope.cache.window, last_write },
        _ => MaxAge::Zero,
    }
}

fn look_up(scope: &Scope, generation: u64, now: Moment, reads: &mut [&mut Read]) -> Tally {
    let (lookup, screening) = (scope.lookup(), scope.screening(now, generation));
    let mut found = SmallVec::<[_; 32]>::new();
    for read in reads.iter().filter(|read| read.may_use_copies) {
        let Some(kind) = read.query.kind() else { continue };
        read.query.for_each_key(read.request.args(), |_, name| found.push(lookup.find(kind, name)));
    }
    found.iter().flatten().for_each(|copy| copy.prefetch());

    let mut found = found.into_iter();
    let mut tally = Tally::default();
    for Read { request, query, parts, stage, may_use_copies, .. } in reads.iter_mut().map(|read| &mut **read) {
        let Some(kind) = query.kind().filter(|_| *may_use_copies) else {
            tally.misses += 1;
            continue;
        };
        let copies_before = tally.copies;
        for (part, found) in parts.iter_mut().zip(&mut found) {
            match found.map(|copy| screening.admits(copy).map(|is_usable| (copy, is_usable))).transpose() {
                Ok(Some((copy, true))) if copy.fields.mtime || !part.needs_note(query) => {
                    part.has_copy = part.is_answered_by(query, &copy.record);
                    if part.has_copy {
                        part.source = Source::Cached(copy.clone());
                        tally.copies += 1;
                        tally.bytes += copy.record.size();
                        tally.round_trip = tally.round_trip.max(copy.round_trip());
                    } else {
                        tally.misses += 1;
                    }
                }
                Ok(_) => tally.misses += 1,
                // Plain commands would only find the same.
                Err(_) => *stage = Stage::NeedsScript,
            }
        }
        if scope.cache.mode == NearMode::Coherent && tally.copies > copies_before {
            // Buckets are covered by their series' name.
            let named = if kind == Kind::Bucket { 1 } else { parts.len() };
            tally.has_uncovered |= (0..named).any(|position| !scope.cache.covers(query.key(request.args(), position)));
        }
    }
    tally
}

fn validate(max_age: MaxAge, now: Moment, reads: &[&mut Read]) -> Validation {
    let mut request = ValidationRequest::new(max_age);
    for read in reads {
        read.query.for_each_key(read.request.args(), |position, name| {
            read.parts[position].copy().into_iter().for_each(|copy| request.cover(name, copy));
        });
    }
    request.send(now)
}

/// Tells the near cache which keys were served from it, and which could have been.
pub fn report(scope: &Arc<Scope>, reads: &[&mut Read]) {
    let now = Moment::now();
    for read in reads {
        let is_served = match &read.stage {
            Stage::Answered(reply) => !reply.is_error(),
            Stage::Complete => true,
            Stage::Unread | Stage::NeedsScript => false,
        };
        let Some(kind) = read.query.kind().filter(|_| is_served) else { continue };
        read.query.for_each_key(read.request.args(), |position, name| match &read.parts[position] {
            Part { source: Source::Cached(copy), .. } => scope.note_hit(kind, name, copy, now),
            Part { has_copy: true, .. } => {}
            part => {
                let found = part.value().and(part.shape);
                scope.note_miss(
                    kind,
                    name,
                    read.query.fields_wanted(part.content(), part.needs_note(&read.query)),
                    found,
                    now,
                );
            }
        });
    }
}
