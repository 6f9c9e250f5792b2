//! How a guard ends: by a write through any proxy, or under the eyes of the task that follows its mark.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use tokio::task::spawn_local;
use tokio::time::timeout_at;

use super::miss::{Action, Miss};
use crate::backend::layout::{Companion, companion, slot_of};
use crate::leasing::caller::Caller;
use crate::loads::{Follower, Room};
use crate::metrics::Counter;
use crate::resp::{Protocol, command};
use crate::tenant::Tenant;

/// What a command does to a guarded key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Write {
    /// Leaves a value there, unless it fails. Either way a load is over.
    Fill,
    /// Only a look can tell. That is a script, so it is left to the proxy that knows of a mark.
    Possible,
}

/// Removes the key's mark, if any proxy has made one, and wakes whoever waits on it.
pub(super) async fn end_guard(tenant: Rc<Tenant>, key: Bytes, follower: Option<Arc<Follower>>) {
    let pool = tenant.pool(Protocol::Resp2);
    let slot = slot_of(&key);
    let name = companion(Companion::Guard, &key);
    let mark = pool.ask(slot, &command(&[&b"GETDEL"[..], &name])).await;
    match follower {
        Some(follower) if mark.is_error() => follower.ask_to_look(),
        Some(follower) => follower.dismiss(),
        None => {}
    }
    if !mark.is_error() && mark.text().ends_with(b" 1") {
        pool.ask(slot, &command(&[&b"PUBLISH"[..], &name, b""])).await;
    }
}

/// Starts a task that holds the mark's `room` while it lasts, and learns whether it ran out. It was made after `asked`.
pub(super) fn follow_mark(caller: Caller, reader: u64, miss: Miss, asked: Instant, room: Room) {
    let marks = caller.tenant.services.process.marks.clone();
    let id = miss.id(&caller);
    let follower = marks.add(id);
    spawn_local(async move {
        if runs_out(&caller, reader, &miss, asked, &follower).await {
            caller.recorder().add(Counter::GuardsRanOut, 1);
            marks.note_unfilled(id);
        }
        marks.remove(id, &follower);
        drop(room);
    });
}

/// Each look removes the mark if the key has been filled.
async fn runs_out(caller: &Caller, reader: u64, miss: &Miss, asked: Instant, follower: &Follower) -> bool {
    let earliest_end = asked + miss.guard;
    let latest_end = Instant::now() + miss.guard;
    // Once the mark has expired, a key that was filled through another proxy and is gone again would pass for one
    // that nobody fills. So there is a look shortly before.
    let mut next_look = earliest_end - miss.guard / 8;
    loop {
        let is_due = timeout_at(next_look.into(), follower.woken()).await.is_err();
        if follower.is_dismissed() {
            return false;
        }
        let is_last = Instant::now() >= latest_end;
        let Some(answer) = miss.ask(caller, Action::Look { reader }).await else { return false };
        match answer.status() {
            b"filled" => return false,
            b"own" if !is_last => {}
            _ => return Instant::now() >= earliest_end,
        }
        if is_due {
            next_look = latest_end;
        }
    }
}
