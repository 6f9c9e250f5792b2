//! Holding requests back while the replies that are owed are expected to be large.
//!
//! Redis builds the replies to all that it has read, so a shared link would otherwise cost it the memory
//! of every client's at once. Where TCP paces bursts, as BBR does, they also cost it half as much CPU again.

use std::time::{Duration, Instant};

const SMALLEST_WINDOW: usize = 448 << 10;
/// The window grows with the distance, so that it never limits a link to less than 1 GB a second.
const BYTES_PER_MICROSECOND: usize = 1000;
/// Smaller replies are never held back.
const LARGE: usize = 4096;
/// The server has a next batch while the replies to one are on their way.
const FEWEST_BATCHES: usize = 2;

#[derive(Default)]
pub struct Pacer {
    /// A moving average.
    reply_size: usize,
    quickest_trip: Option<Duration>,
    trip_began: Option<Instant>,
}

impl Pacer {
    pub fn wrote_to_idle_link(&mut self, now: Instant) {
        self.trip_began = Some(now);
    }

    pub fn received(&mut self, now: impl FnOnce() -> Instant) {
        if let Some(trip) = self.trip_began.take().map(|began| now() - began) {
            self.quickest_trip = Some(self.quickest_trip.map_or(trip, |quickest| quickest.min(trip)));
        }
    }

    pub fn count_reply(&mut self, size: usize) {
        self.reply_size = (self.reply_size * 15 + size.min(SMALLEST_WINDOW)) / 16;
    }

    /// How many of the unanswered batches may be out, given the number of replies that each is owed.
    pub fn admit(&self, batches: impl ExactSizeIterator<Item = usize>) -> usize {
        let all = batches.len();
        if self.reply_size < LARGE {
            return all;
        }
        let micros = self.quickest_trip.unwrap_or_default().as_micros() as usize;
        let mut room = micros.saturating_mul(BYTES_PER_MICROSECOND).max(SMALLEST_WINDOW) / self.reply_size;
        let fitting = batches.take_while(|&replies| room.checked_sub(replies).map(|left| room = left).is_some());
        fitting.count().max(FEWEST_BATCHES).min(all)
    }
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use super::*;

    fn after_replies_of(size: usize) -> Pacer {
        let mut pacer = Pacer::default();
        (0..500).for_each(|_| pacer.count_reply(size));
        pacer
    }

    #[test]
    fn small_replies_hold_nothing_back() {
        assert_eq!(after_replies_of(1000).admit(repeat_n(128, 10_000)), 10_000);
    }

    #[test]
    fn one_window_of_large_replies_is_out_at_once() {
        assert_eq!(after_replies_of(64 << 10).admit(repeat_n(1, 50)), 7);
        assert_eq!(after_replies_of(64 << 10).admit(repeat_n(2, 50)), 3);
    }

    #[test]
    fn batches_larger_than_the_window_still_go() {
        assert_eq!(after_replies_of(100 << 20).admit(repeat_n(128, 50)), 2);
        assert_eq!(after_replies_of(100 << 20).admit(repeat_n(128, 1)), 1);
    }

    #[test]
    fn the_window_follows_the_quickest_round_trip() {
        let mut pacer = after_replies_of(100_000);
        let start = Instant::now();
        for (millis, admitted) in [(10, 100), (50, 100), (2, 20)] {
            pacer.wrote_to_idle_link(start);
            pacer.received(|| start + Duration::from_millis(millis));
            assert_eq!(pacer.admit(repeat_n(1, 1000)), admitted);
        }
    }
}
