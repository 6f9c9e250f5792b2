//! Guessing how a key is stored, so that the first command that is tried usually reads it.

use std::cell::Cell;

use super::value::Shape;

/// Keys that are named alike are mostly stored alike. A wrong guess costs one more round trip.
pub struct ShapeHints {
    latest: Cell<Option<Shape>>,
    /// Until both shapes have been seen, names need not be looked at.
    has_seen_both: Cell<bool>,
    by_namespace: [Cell<Option<Shape>>; 256],
    /// Set once an entry has needed the server's time to be judged.
    pub needs_time: Cell<bool>,
    /// Whether the last batch of several keys found a short string in each.
    pub expects_strings: Cell<bool>,
}

impl Default for ShapeHints {
    fn default() -> Self {
        Self {
            latest: Cell::default(),
            has_seen_both: Cell::new(false),
            by_namespace: [const { Cell::new(None) }; _],
            needs_time: Cell::new(false),
            expects_strings: Cell::new(false),
        }
    }
}

impl ShapeHints {
    pub fn shape_of(&self, key: &[u8]) -> Shape {
        let own = if self.has_seen_both.get() { self.place_of(key).get() } else { None };
        own.or(self.latest.get()).unwrap_or_default()
    }

    pub fn learn(&self, key: &[u8], shape: Shape) {
        if self.latest.replace(Some(shape)).is_some_and(|latest| latest != shape) || self.has_seen_both.get() {
            self.has_seen_both.set(true);
            self.place_of(key).set(Some(shape));
        }
    }

    /// A namespace is what comes before a key's last colon, without its digits.
    fn place_of(&self, key: &[u8]) -> &Cell<Option<Shape>> {
        let namespace = &key[..memchr::memrchr(b':', key).unwrap_or(0).min(64)];
        let letters = namespace.iter().filter(|byte| !byte.is_ascii_digit());
        &self.by_namespace[usize::from(letters.fold(0u8, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte)))]
    }
}
