//! What becomes of a read's misses: each is marked, or waited for.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::ending;
use super::miss::{Action, Miss};
use super::state::GuardState;
use super::waiting::{self, Awaited, Waited};
use crate::leasing::caller::Caller;
use crate::loads::Room;
use crate::metrics::Counter;

/// A loader often fills several keys in a row, as Django does a page's headers and then the page. Those who waited for
/// one would miss the next and load it too, so their next miss gives the loader this long before it counts as first.
const NEXT_FILL: Duration = Duration::from_millis(50);
const LOOKS_FOR_NEXT_FILL: u32 = 5;
/// A reply is not kept waiting longer for a script, which a Cluster puts off while the key's slot is migrating.
const LONGEST_CALL: Duration = Duration::from_millis(500);

enum Claim {
    /// This connection is to load the key.
    First,
    /// Another is, and its guard ends then or just after.
    Taken(Instant),
    Filled,
    Unguarded,
}

/// Marks the misses that nobody has, or else waits for whoever has. An interrupted caller only marks.
/// None if there is no point in reading again.
pub async fn settle(caller: &Caller, reader: &GuardState, mut misses: Vec<Miss>) -> Option<Waited> {
    let began = Instant::now();
    let marks = &caller.tenant.services.process.marks;
    misses.retain(|miss| !marks.was_left_unfilled(miss.id(caller)));
    let first = misses.first()?;
    if reader.woken.take().is_some_and(|woken| woken.elapsed() < 2 * NEXT_FILL) {
        let deadline = began + NEXT_FILL.min(first.guard / 2);
        caller.park(deadline, poll_for_fill(caller, reader.name, first)).await;
    }
    let mut awaited = Vec::new();
    let mut has_news = false;
    for (miss, claim) in claim_all(caller, reader, misses).await {
        match claim {
            // Two readers that each waited with a key of their own to load would wait for each other.
            Claim::First => return None,
            Claim::Taken(ends) => awaited.push(Awaited::new(miss, began, ends)),
            Claim::Filled => has_news = true,
            Claim::Unguarded => {}
        }
    }
    if awaited.is_empty() && !has_news {
        return None;
    }
    Some(waiting::wait_for_all(caller, reader.name, awaited).await)
}

async fn poll_for_fill(caller: &Caller, reader: u64, miss: &Miss) {
    while miss.ask(caller, Action::Look { reader }).await.is_some_and(|answer| answer.status() == b"over") {
        sleep(NEXT_FILL / LOOKS_FOR_NEXT_FILL).await;
    }
}

/// Those that there is room for. A claim that is given up on still runs, so that its mark is followed and counted.
async fn claim_all(caller: &Caller, reader: &GuardState, misses: Vec<Miss>) -> Vec<(Miss, Claim)> {
    let claims = misses.into_iter().filter_map(|miss| {
        let room = caller.tenant.services.process.marks.reserve(&reader.spent, &miss.key)?;
        let task = spawn_local(claim(Caller::background(caller.tenant.clone()), reader.name, miss.clone(), room));
        let outcome = timeout(miss.guard.min(LONGEST_CALL), task);
        Some(async move { (miss, outcome.await.ok().and_then(Result::ok).unwrap_or(Claim::Unguarded)) })
    });
    join_all(claims).await
}

async fn claim(caller: Caller, reader: u64, miss: Miss, room: Room) -> Claim {
    let asked = Instant::now();
    let Some(answer) = miss.ask(&caller, Action::Claim { reader }).await else { return Claim::Unguarded };
    match answer.status() {
        b"first" => {
            caller.recorder().add(Counter::GuardsStarted, 1);
            ending::follow_mark(caller, reader, miss, asked, room);
            Claim::First
        }
        b"own" => {
            caller.recorder().add(Counter::GuardNullsLetThrough, 1);
            Claim::First
        }
        b"busy" => Claim::Taken(asked + Duration::from_millis(answer.number(0).unsigned_abs()).min(miss.guard)),
        b"filled" => Claim::Filled,
        _ => Claim::Unguarded,
    }
}
