//! Letting fills leave with a check.
//!
//! A write of its own costs the proxy and Redis more than the few fills in it do. While many clients keep checks
//! coming, the next one is near, so fills wait for it.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::Notify;

use super::Moment;

/// How many batches must have asked for the last check.
const BUSY_FROM: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Piggyback {
    busy_until: Cell<Moment>,
    check_leaves: Notify,
}

impl Piggyback {
    /// Call before the check is written, so that those who are woken come before the link's write.
    pub fn note_check(&self, askers: usize, now: Moment) {
        self.busy_until.set(if askers >= BUSY_FROM { now.plus(LONGEST_PAUSE) } else { now });
        self.check_leaves.notify_waiters();
    }

    /// Ends at once if no check is to be expected.
    pub async fn next_check(&self, now: Moment) {
        if now < self.busy_until.get() {
            let _ = tokio::time::timeout(LONGEST_PAUSE, self.check_leaves.notified()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn fills_wait_only_just_after_a_busy_check_and_only_until_the_next() {
        let (piggyback, now) = (Piggyback::default(), Moment::now());
        piggyback.note_check(BUSY_FROM - 1, now);
        assert!(piggyback.next_check(now).now_or_never().is_some());

        piggyback.note_check(BUSY_FROM, now);
        assert!(piggyback.next_check(now.plus(LONGEST_PAUSE)).now_or_never().is_some());
        let mut waiting = pin!(piggyback.next_check(now));
        assert!(waiting.as_mut().now_or_never().is_none());
        piggyback.note_check(BUSY_FROM, now);
        assert!(waiting.now_or_never().is_some());

        let without_a_check = tokio::time::timeout(Duration::from_secs(10), piggyback.next_check(now));
        assert!(without_a_check.await.is_ok());
    }
}
