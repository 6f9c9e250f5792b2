//! How far back the ledger of invalidated tags reaches.

use std::rc::Rc;
use std::time::Duration;

use super::catch_up::score;
use super::server_millis;
use crate::backend::Pool;
use crate::backend::layout::{LEDGER, LEDGER_SLOT};
use crate::resp::command;

/// The age of its floor: a tagged entry that has not been read for longer is loaded again. None without a ledger.
pub async fn ledger_reach(pool: &Rc<Pool>) -> Option<Duration> {
    let slot = LEDGER_SLOT;
    let floor = pool.ask(slot, &command(&[b"ZSCORE", LEDGER, b"floor"])).await.ok().ok()?;
    let floor = Some(score(&floor)).filter(|&micros| micros > 0)?;
    let now = server_millis(&pool.ask(slot, &command(&["TIME"])).await)?;
    Some(Duration::from_millis(now.saturating_sub(floor / 1000).try_into().unwrap_or(0)))
}
