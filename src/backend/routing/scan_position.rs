//! Cursors for a `SCAN` over one primary after another.
//!
//! Clients keep a cursor in 64 bits, which must hold both the primary's place and its own cursor. Some servers use
//! all 64 for theirs. With several primaries, such a cursor is kept here, and the client gets a number for it.

use std::sync::{LazyLock, Mutex, PoisonError};

use quick_cache::unsync::Cache;

/// A cursor that fits is a node's own, times this, plus the node's place among the primaries.
const MOST_PRIMARIES: u64 = 1024;
/// Set in the number of a cursor that is kept here.
const KEPT: u64 = 1 << 63;
const MOST_KEPT: usize = 65_536;

static KEPT_POSITIONS: LazyLock<Mutex<Cache<u64, ScanPosition>>> = LazyLock::new(|| Mutex::new(Cache::new(MOST_KEPT)));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScanPosition {
    /// Among the primaries.
    pub place: u64,
    pub cursor: u64,
}

impl ScanPosition {
    pub fn encode(self) -> u64 {
        if self.cursor < KEPT / MOST_PRIMARIES {
            return self.cursor * MOST_PRIMARIES + self.place;
        }
        let number = KEPT | fastrand::u64(..);
        KEPT_POSITIONS.lock().unwrap_or_else(PoisonError::into_inner).insert(number, self);
        number
    }

    pub fn decode(number: u64) -> Option<Self> {
        if number < KEPT {
            return Some(Self { place: number % MOST_PRIMARIES, cursor: number / MOST_PRIMARIES });
        }
        KEPT_POSITIONS.lock().unwrap_or_else(PoisonError::into_inner).get(&number).copied()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_cursor_of_any_width_comes_back_as_it_was(place in 0..MOST_PRIMARIES, bits: u64, shift in 0..64u32) {
            let position = ScanPosition { place, cursor: bits >> shift };
            prop_assert_eq!(ScanPosition::decode(position.encode()), Some(position));
        }
    }
}
