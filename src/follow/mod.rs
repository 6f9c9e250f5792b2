//! Following Postgres: each committed change invalidates its tags.
//!
//! | Module | Job |
//! |---|---|
//! | this one | Takes turns with the other proxies |
//! | `start` | Connects, and decides whether the stream goes on where the cache left off |
//! | `reader` | The loop: read, wait until visible, invalidate, confirm |
//! | `relations`, `relation`, `tags` | From rows to tags |
//! | `backlog`, `progress` | What must wait, and how far that lets the stream be confirmed |
//! | `server`, `catalog`, `probe` | What is wrong with the set-up, and changes that the stream does not show |
//! | `postgres`, `cache` | Talking to Postgres, and to Redis |

mod backlog;
mod cache;
mod catalog;
mod error;
mod postgres;
mod probe;
mod progress;
mod reader;
mod relation;
mod relations;
mod server;
mod start;
mod status;
mod tags;

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::Instrument;

pub use probe::probe;
pub use status::Status;

use crate::config::Follow;
use crate::tenant::Services;
use cache::{Cache, TURN};
use error::{Error, code};

/// How often the turn is asked for or renewed, and progress is confirmed.
const TICK: Duration = Duration::from_secs(1);

/// Follows one database, whenever it is this proxy's turn, until `stop`.
pub async fn run(services: &Rc<Services>, follow: &Follow, status: &Status, stop: impl Future) {
    let cache = Cache::new(services, follow, status);
    let span = tracing::error_span!("follow", source = status.source, slot = follow.slot);
    tokio::select! {
        () = take_turns(follow, &cache, status).instrument(span.clone()) => {}
        () = log_lag(status).instrument(span) => {}
        _ = stop => {}
    }
    if status.is_reader() {
        let _ = timeout(TICK, cache.give_up_turn()).await;
    }
}

async fn take_turns(follow: &Follow, cache: &Cache<'_>, status: &Status) {
    loop {
        match cache.claim_turn().await {
            Ok(Some(report)) => status.adopt(report),
            Ok(None) => use_turn(follow, cache, status).await,
            Err(error) => status.set_problem(Some(error.message)),
        }
        sleep(TICK).await;
    }
}

/// Reads until something fails, and then lets another proxy try, which may have a better way to Postgres.
async fn use_turn(follow: &Follow, cache: &Cache<'_>, status: &Status) {
    status.set_reader(true);
    let error = tokio::select! {
        Err(error) = async { start::start(follow, cache, status).await?.run().await } => error,
        error = keep_turn(cache) => error,
    };
    if error.code == code::UNDEFINED_OBJECT {
        // Postgres cannot stream what was written while the publication did not exist, however often it is asked.
        let _ = timeout(TURN, cache.start_over(&error.message)).await;
    }
    status.set_problem(Some(error.message));
    // Keeping the turn for a moment tells the others why, and spares Postgres an attempt from each of them.
    let _ = timeout(TICK, cache.claim_turn()).await;
    sleep(TICK).await;
    let _ = timeout(TICK, cache.give_up_turn()).await;
    status.set_reader(false);
}

/// Returns when the turn is lost.
async fn keep_turn(cache: &Cache<'_>) -> Error {
    let (mut ends, mut failure) = (Instant::now() + TURN, None);
    loop {
        sleep(TICK).await;
        let asked = Instant::now();
        match timeout_at(ends.max(asked + TICK), cache.claim_turn()).await {
            Ok(Ok(None)) => (ends, failure) = (asked + TURN, None),
            Ok(Ok(Some(_))) => return Error::new("another proxy has taken over"),
            Ok(Err(error)) if asked < ends => failure = Some(error),
            _ => return failure.unwrap_or_else(|| Error::new("Redis does not answer")),
        }
    }
}

async fn log_lag(status: &Status) {
    loop {
        sleep(TICK).await;
        status.log_lag();
    }
}
