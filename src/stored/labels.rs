//! What a rule demands of an entry, as `meets` in `lua/lib/tags.lua` has it: the rule's tags, and no other source.

use smallvec::SmallVec;

use super::Record;
use super::ledger::hash_of;
use crate::backend::layout;

/// A packed list of tags, which may end with a source: `@` and a digest of the URL that the entry was loaded from.
#[derive(Debug, Default)]
pub struct Labels {
    pub tags: SmallVec<[u64; 2]>,
    pub source: Option<u64>,
}

impl Labels {
    pub fn new(packed: &[u8]) -> Self {
        let mut labels = Self::default();
        for member in layout::unpack(packed) {
            if member.starts_with(b"@") {
                labels.source = Some(hash_of(member))
            } else {
                labels.tags.push(hash_of(member))
            }
        }
        labels
    }
}

impl Record {
    /// An entry without a source was not loaded by larder, or was by a release that recorded none.
    pub fn meets(&self, required: &Labels) -> bool {
        let has_other_source = self.source.zip(required.source).is_some_and(|(own, required)| own != required);
        !has_other_source && required.tags.iter().all(|tag| self.tags().contains(tag))
    }
}
