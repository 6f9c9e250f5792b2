//! The tags on an entry, and what its rule demands of them.

use bytes::Bytes;

use super::arguments::invalid;
use super::shapes::{Result, Target};
use crate::backend::layout;
use crate::config::{Limits, Namespace};
use crate::stored::digest;

/// A longer tag is stored as its start and its digest, so that the ledger's size has a bound.
const LONGEST_TAG_STORED: usize = 100;

/// A tag's name in the ledger, where the `#` sets it apart from the ledger's own members.
pub fn member(tag: &[u8]) -> Vec<u8> {
    if tag.len() <= LONGEST_TAG_STORED {
        [b"#", tag].concat()
    } else {
        [b"#", &tag[..LONGEST_TAG_STORED - 40], b"...", &digest(tag)].concat()
    }
}

/// None for a member that is no tag.
pub(super) fn display(member: &[u8]) -> Option<&[u8]> {
    member.strip_prefix(b"#")
}

#[derive(Default)]
pub struct Tags(Vec<Vec<u8>>);

impl Tags {
    pub fn add(&mut self, tag: &[u8]) {
        self.0.push(member(tag));
    }

    /// Adds the rule's tags for `name`, and packs them for a script.
    pub fn pack(mut self, rule: Option<&Namespace>, name: &[u8], limits: &Limits) -> Result<Bytes> {
        let packed = self.with_rule(rule, name);
        let (count, most) = (self.0.len(), limits.max_tags);
        if count > most {
            return Err(invalid("TAG", format!("{count} tags on one entry are more than max-tags ({most})")));
        }
        Ok(packed)
    }

    fn with_rule(&mut self, rule: Option<&Namespace>, name: &[u8]) -> Bytes {
        rule.iter().flat_map(|rule| rule.tags(name)).for_each(|tag| self.add(&tag));
        self.0.sort_unstable();
        self.0.dedup();
        layout::packed(self.0.iter().map(|member| &member[..]))
    }
}

/// What a rule demands of an entry, packed: the rule's tags, and no other source than its own.
pub fn required(rule: Option<&Namespace>, name: &[u8], target: Target) -> Bytes {
    with_source(&Tags::default().with_rule(rule, name), rule.and_then(Namespace::source), target)
}

/// Ends a list with the source of what it is for. What is kept during an outage has that outage as its source, and so
/// is never served in a later one.
pub(super) fn with_source(tags: &Bytes, source: Option<&[u8]>, target: Target) -> Bytes {
    let source = match (target, source) {
        (Target::StandIn { outage, .. }, _) => format!("@{outage:012x}").into_bytes(),
        (Target::Backend, Some(source)) => [b"@", source].concat(),
        (Target::Backend, None) => return tags.clone(),
    };
    layout::packed(layout::unpack(tags).chain([&source[..]]))
}
