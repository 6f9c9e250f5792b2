//! Telling Redis of a sample of the hits, so that its eviction does not take the most popular keys for unread ones.

use std::rc::Rc;
use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indexmap::IndexMap;

use super::tracker::Tracker;
use super::{Scope, lock};
use crate::backend::Expect;
use crate::backend::layout::slot_of;
use crate::resp::Encode;

const GATHERED_FOR: Duration = Duration::from_millis(100);

/// Ends with the scope.
pub async fn serve(scope: Weak<Scope>, tracker: Rc<Tracker>) {
    let Some(has_touches) = scope.upgrade().map(|scope| scope.has_touches.clone()) else { return };
    loop {
        has_touches.notified().await;
        tokio::time::sleep(GATHERED_FOR).await;
        let Some(scope) = scope.upgrade() else { return };
        touch(&scope, &tracker).await;
    }
}

async fn touch(scope: &Scope, tracker: &Tracker) {
    let is_cluster = tracker.router().is_cluster();
    let mut by_slot = IndexMap::<u16, Vec<Box<[u8]>>>::new();
    for name in std::mem::take(&mut *lock(&scope.touches)) {
        by_slot.entry(if is_cluster { slot_of(&name) } else { 0 }).or_default().push(name);
    }
    let may_touch = scope.may_touch.load(Relaxed);
    let topology = tracker.router().topology();
    let sent = by_slot.into_iter().filter_map(|(slot, names)| {
        let connection = tracker.connection_to(topology.owner(slot)?)?;
        connection.link.write(|out| {
            out.array(1 + names.len());
            out.bulk(if may_touch { b"TOUCH" } else { b"MGET" });
            names.iter().for_each(|name| out.bulk(name));
        });
        Some((connection.link.expect(Expect::Replies(1)), connection))
    });
    for (reply, connection) in sent.collect::<Vec<_>>() {
        if reply.frame().await.is_error_with("NOPERM") {
            if may_touch { scope.may_touch.store(false, Relaxed) } else { connection.close() }
        }
    }
}
