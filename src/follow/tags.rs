//! The tags that some changes end, each once.

use foldhash::HashSet;

use crate::config::Effect;

/// What a tag takes in memory beside its bytes.
const OVERHEAD: usize = 64;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tags {
    pub invalidated: HashSet<Vec<u8>>,
    pub outdated: HashSet<Vec<u8>>,
    /// Why every tagged entry must end. There are then no tags.
    pub everything: Option<String>,
    size: usize,
}

impl Tags {
    pub fn everything(reason: impl Into<String>) -> Self {
        Self { everything: Some(reason.into()), ..Self::default() }
    }

    pub fn add(&mut self, effect: Effect, tag: Vec<u8>) {
        let size = tag.len() + OVERHEAD;
        let set = match effect {
            Effect::Invalidate => &mut self.invalidated,
            Effect::Outdate => &mut self.outdated,
        };
        if self.everything.is_none() && set.insert(tag) {
            self.size += size;
        }
    }

    pub fn end_everything(&mut self, reason: impl Into<String>) {
        if self.everything.is_none() {
            *self = Self::everything(reason);
        }
    }

    pub fn merge(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
        } else if let Some(reason) = other.everything {
            self.end_everything(reason);
        } else {
            other.invalidated.into_iter().for_each(|tag| self.add(Effect::Invalidate, tag));
            other.outdated.into_iter().for_each(|tag| self.add(Effect::Outdate, tag));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.size == 0 && self.everything.is_none()
    }

    /// Roughly, in bytes of memory.
    pub fn size(&self) -> usize {
        self.size
    }
}
