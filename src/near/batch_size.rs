//! How many keys one round of filling reads.
//!
//! A round's replies are in memory together, outside the cache's size, and checks wait behind them. A value's
//! size is not known until it is read, so each round goes by the one before.

use std::cell::Cell;

const BYTES_PER_ROUND: usize = 256 * 1024;
const MOST_KEYS: usize = 256;
/// What a round may take on trust: this many keys, or `GROWTH` times those of the last.
const FIRST_KEYS: usize = 16;
const GROWTH: usize = 4;

pub struct BatchSize {
    keys: Cell<usize>,
}

impl BatchSize {
    pub fn new() -> Self {
        Self { keys: Cell::new(FIRST_KEYS) }
    }

    pub fn keys_per_round(&self) -> usize {
        self.keys.get()
    }

    pub fn note_round(&self, keys: usize, bytes: usize) {
        let that_fit = BYTES_PER_ROUND * keys / bytes.max(1);
        let trusted = (keys * GROWTH).clamp(FIRST_KEYS, MOST_KEYS);
        self.keys.set(that_fit.clamp(1, trusted));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_grow_while_values_are_small_and_shrink_at_once_when_they_are_not() {
        let batch_size = BatchSize::new();
        let rounds = [0, 100, 100, 16 * 1024, 1 << 20, 100, 100].map(|value_size| {
            let keys = batch_size.keys_per_round();
            batch_size.note_round(keys, keys * value_size);
            keys
        });
        assert_eq!(rounds, [16, 64, 256, 256, 16, 1, 16]);
    }
}
