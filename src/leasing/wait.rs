//! Waiting for another caller's load.
//!
//! All of a proxy's callers with the same question stand in one queue, and the first looks for them all: after
//! subscribing, at each notice, when the lease runs out, and once a second in case a notice was lost. A result can also
//! come straight from a load that ends on this proxy.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::time::{sleep, timeout, timeout_at};

use super::caller::Caller;
use super::grant::HeldLeases;
use super::look::Looked;
use super::places::{Limit, Place};
use crate::backend::layout::companion;
use crate::loads::{News, Queue, Seat, Subscription};
use crate::patterns::{Answer, Loaded, Lookup, Question, Result, Span};
use crate::resp::parse_integer;
use crate::tenant::Tenant;

const LONGEST_SILENCE: Duration = Duration::from_millis(900);
/// When a popular key misses, its other readers come within the same millisecond. They give a load that began on this
/// proxy this long to end, before they ask Redis anything.
const QUICK_LOAD: Duration = Duration::from_millis(5);
/// A range may be stored in thousands of parts, and each look reads all of it within Redis. So looks that follow each
/// other are this many times their own length apart.
const REST_BETWEEN_LOOKS: u32 = 8;

/// How a wait ends.
pub enum Heard {
    /// Anything but `busy`.
    Looked(Looked),
    Loaded {
        result: Loaded,
        is_kept: bool,
    },
}

pub struct Waiter {
    caller: Caller,
    seat: Seat,
    subscription: Rc<Subscription>,
    /// The server's time when it was first told to wait. A result that Redis holds for waiters must be newer.
    since: Cell<Option<i64>>,
}

impl Waiter {
    /// `first` is the look that has told the caller to wait.
    pub fn new(caller: &Caller, lookup: &dyn Lookup, first: Option<&Looked>) -> Self {
        let (tenant, question) = (&caller.tenant, lookup.question());
        let subscription = tenant.notices.subscription(companion(question.channel, lookup.name()));
        let seat = tenant.services.process.loads.sit(tenant.name_of(lookup.name()), tenant.user, question);
        let waiter = Self { caller: caller.clone(), seat, subscription, since: Cell::new(None) };
        first.into_iter().for_each(|first| waiter.note_time(first));
        waiter
    }

    /// Until when it is worth waiting for this proxy's own load of a key, before a first look.
    pub fn end_of_quick_load(tenant: &Tenant, held: Option<&HeldLeases>, key: &[u8]) -> Option<Instant> {
        let end = tenant.services.process.loads.latest_miss(&tenant.name_of(key))? + QUICK_LOAD;
        // The load may be this connection's own, whose store would be stuck behind the wait.
        (Instant::now() < end && !held.is_some_and(HeldLeases::any)).then_some(end)
    }

    /// Waits only for what a load on this proxy hands over. None if no load has begun after all.
    pub async fn result(&self) -> Option<Loaded> {
        if let News::Loaded { result, .. } = self.seat.news().await { Some(result) } else { None }
    }

    /// Waits until the lookup's answer is no longer `busy`. Unless it `takes_lease`, that may be `free`.
    pub async fn next(&self, lookup: Rc<dyn Lookup>, takes_lease: bool) -> Result<Heard> {
        let question = lookup.question();
        let queue =
            self.seat.join_queue(Question { detail: question.detail << 2 | 2 | u64::from(takes_lease), ..question });
        loop {
            let news = async {
                loop {
                    match self.seat.news().await {
                        News::Answer(answer) => {
                            break answer.map(|answer| {
                                Heard::Looked(Looked { answer, grants: Vec::new(), is_from_backend: false })
                            });
                        }
                        News::Loaded { result, is_kept } => break Ok(Heard::Loaded { result, is_kept }),
                        News::NoLoad => {}
                    }
                }
            };
            let looked = tokio::select! {
                biased;
                heard = news => match heard? {
                    Heard::Looked(looked) => looked,
                    loaded => return Ok(loaded),
                },
                looked = self.look_in_turn(&queue, &lookup, takes_lease) => looked?,
            };
            if looked.answer.status() != b"unkept" {
                return Ok(Heard::Looked(looked));
            } else if self.since.get().is_some_and(|since| since < looked.answer.number(1)) {
                return Ok(Heard::Loaded { result: unkept_result(&looked.answer), is_kept: false });
            }
        }
    }

    async fn look_in_turn(&self, queue: &Queue, lookup: &Rc<dyn Lookup>, takes_lease: bool) -> Result<Looked> {
        let _turn = queue.turn.lock().await;
        if let Some(granted) = self.seat.latest_miss() {
            let _ = timeout_at((granted + QUICK_LOAD).into(), queue.change.notified()).await;
        }
        let span = lookup.question().span;
        let is_range = span != Span::KEY;
        let interest = self.subscription.interest(move |notice| span_in(notice).is_none_or(|it| it.overlaps(&span)));
        let change = async || tokio::select! { () = interest.notice() => {}, () = queue.change.notified() => {} };
        let (mut place, mut looks) = (None, 0);
        loop {
            self.subscription.confirm().await;
            // Its result may be handed to this very waiter, which would otherwise find it missing and load it again.
            if self.seat.is_store_under_way() {
                let _ = timeout(LONGEST_SILENCE, queue.change.notified()).await;
            }
            while change().now_or_never().is_some() {}
            let (sent, places) = (Instant::now(), takes_lease.then(|| place.take().into_iter().collect()));
            let since = self.since.get().unwrap_or(i64::MAX);
            let looked = self.caller.look(std::slice::from_ref(lookup), places, Some(since)).await.swap_remove(0);
            let (took, limit) = (sent.elapsed(), Limit::of(lookup.rule()).filter(|_| takes_lease));
            looks += 1;
            match (&looked, limit) {
                (Ok(busy), _) if busy.answer.status() == b"busy" => {
                    self.note_time(busy);
                    let left = Duration::from_millis(busy.answer.number(0).unsigned_abs() + 1);
                    let notice = async {
                        if is_range && looks > 1 {
                            sleep(took * REST_BETWEEN_LOOKS).await;
                        }
                        change().await;
                    };
                    let _ = timeout(left.min(LONGEST_SILENCE), notice).await;
                }
                (Ok(free), Some(limit)) if free.answer.status() == b"free" => {
                    self.note_time(free);
                    tokio::select! {
                        biased;
                        taken = Place::wait_for(&self.caller.tenant, limit, lookup.lease()) => place = Some(taken),
                        () = change() => {}
                    }
                }
                (Ok(granted), _) if !granted.grants.is_empty() => return looked,
                _ => {
                    self.seat.share(sent, looked.as_ref().map(|it| it.answer.clone()).map_err(Clone::clone));
                    return looked;
                }
            }
        }
    }

    fn note_time(&self, looked: &Looked) {
        let time = looked.answer.part(1).integer().filter(|_| looked.is_from_backend);
        self.since.set(self.since.get().or(time));
    }
}

/// As `lua/lib/lease.lua` leaves it.
fn unkept_result(answer: &Answer) -> Loaded {
    let result = answer.part(0).bytes();
    if result.starts_with(b"v") { Loaded::Value(result.slice(1..)) } else { Loaded::Absent }
}

/// A notice about a series names the buckets that it concerns.
fn span_in(notice: &[u8]) -> Option<Span> {
    let mut numbers = notice.split(|&byte| byte == b' ').map(parse_integer);
    Some(Span { width: numbers.next()??, labels: numbers.next()??..numbers.next()?? })
}
