//! Which keys' tokens a user may void.
//!
//! Redis has no command by which any user can ask for its rights. But a user that may void the tokens of a random name
//! under some prefix has a pattern that covers the prefix. So that is tried, and remembered for a while.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{Deletion, is_failed_voiding};
use crate::backend::is_refusal_of_credentials;
use crate::backend::layout::{self, Companion, slot_of};
use crate::patterns::Result;
use crate::resp::Args;
use crate::tenant::Tenant;

/// Up to this many keys, asking whether one request may void them all would cost more than it saves.
const FEW_KEYS: usize = 8;
/// How long a right that was withdrawn behind this proxy's back can go unnoticed.
const CONSENT_LIFE: Duration = Duration::from_secs(1);
/// Each refusal leaves an entry in the server's `ACL LOG`.
const REFUSAL_LIFE: Duration = Duration::from_mins(1);
const DEEPEST_PREFIX: usize = 4;
const LONGEST_PREFIX: usize = 256;

fn finding_name(args: Args<'_>, prefix: &[u8]) -> Vec<u8> {
    [args.at(0), b" ", prefix].concat()
}

/// Where an ACL pattern for this key is likely to have its `*`, starting with the empty prefix. A word with digits
/// is taken for an id, unless it is the first, or the second with only one, as in `v2`.
fn prefixes(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    let head = &key[..key.len().min(LONGEST_PREFIX)];
    let has_colons = head.contains(&b':');
    let ends_word = move |byte: &u8| if has_colons { *byte == b':' } else { !byte.is_ascii_alphanumeric() };
    let words = head.split_inclusive(ends_word).take(DEEPEST_PREFIX).enumerate().take_while(move |(place, word)| {
        let is_id = word.iter().filter(|byte| byte.is_ascii_digit()).count() > [usize::MAX, 1, 0][2.min(*place)];
        word.last().is_some_and(ends_word) && !is_id
    });
    let ends = words.scan(0, |end, (_, word)| {
        *end += word.len();
        Some(*end)
    });
    std::iter::once(0).chain(ends).map(|end| &key[..end])
}

impl Tenant {
    /// A name under `prefix` that no key has. On a Cluster it is in `key`'s slot, so that it needs no other shard.
    pub(super) fn unused_name(&self, prefix: &[u8], key: &[u8]) -> Vec<u8> {
        static RANDOM: LazyLock<String> = LazyLock::new(|| format!("larder{:032x}", fastrand::u128(..)));
        let marker = layout::prefix(Companion::Marker, slot_of(key));
        let hash_tag = if self.services.router.is_cluster() { &marker[..] } else { &[] };
        [prefix, RANDOM.as_bytes(), hash_tag].concat()
    }

    fn known_right(&self, args: Args<'_>, prefix: &[u8]) -> Option<bool> {
        self.delete_rights.known(&finding_name(args, prefix), self.services.router.backend.generation())
    }

    async fn right(&self, deletion: &Deletion, prefix: &[u8], key: &[u8]) -> Result<bool> {
        let args = deletion.request.args();
        if let Some(known) = self.known_right(args, prefix) {
            return Ok(known);
        }
        let generation = self.services.router.backend.generation();
        let is_allowed = match deletion.of_only(&self.unused_name(prefix, key)).void_as(self).await {
            Err(error) if is_failed_voiding(&error) && !is_refusal_of_credentials(&error) => return Err(error),
            outcome => outcome.is_ok(),
        };
        let until = Instant::now() + if is_allowed { CONSENT_LIFE } else { REFUSAL_LIFE };
        self.delete_rights.remember(finding_name(args, prefix), is_allowed, until, generation);
        Ok(is_allowed)
    }

    /// None if the server must be asked.
    pub(super) fn is_known_to_void(&self, args: Args<'_>, key: &[u8]) -> Option<bool> {
        let mut known = Some(false);
        for prefix in prefixes(key) {
            match self.known_right(args, prefix) {
                Some(true) => return Some(true),
                Some(false) => {}
                None => known = None,
            }
        }
        known
    }

    pub(super) async fn may_void(&self, deletion: &Deletion, key: &[u8]) -> Result<bool> {
        if let Some(known) = self.is_known_to_void(deletion.request.args(), key) {
            return Ok(known);
        }
        for prefix in prefixes(key) {
            if self.right(deletion, prefix, key).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Keys of different slots could not share a request anyway.
    fn has_many_keys(&self, args: Args<'_>) -> bool {
        args.len() > 1 + FEW_KEYS && !self.services.router.is_sharded()
    }

    /// Redis refuses all of a `DEL` for one key that the user may not touch. So each key's companions have a request
    /// of their own, unless the user has just been seen to have the right to any key's.
    pub(super) fn may_void_together(&self, args: Args<'_>) -> bool {
        self.has_many_keys(args) && self.known_right(args, b"") == Some(true)
    }

    pub fn must_ask_to_void_together(&self, args: Args<'_>) -> bool {
        self.has_many_keys(args) && self.known_right(args, b"").is_none()
    }

    /// After a failure, which the delete will meet too, the keys are voided one by one.
    pub async fn ask_to_void_together(&self, deletion: &Deletion) {
        if self.has_many_keys(deletion.request.args()) {
            let _ = self.right(deletion, b"", b"").await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_end_at_words_and_stop_before_an_id() {
        for (key, expected) in [
            ("plain", vec![""]),
            ("t1:v2:cart:77:x", vec!["", "t1:", "t1:v2:", "t1:v2:cart:"]),
            ("my-app:123:x", vec!["", "my-app:"]),
            ("app_cache.k", vec!["", "app_", "app_cache."]),
        ] {
            assert_eq!(prefixes(key.as_bytes()).map(String::from_utf8_lossy).collect::<Vec<_>>(), expected);
        }
    }
}
