//! The names of what larder keeps in Redis.
//!
//! A companion of key `K` is `larder:{WORD}KIND:K`. The four-character word hashes to `K`'s Cluster
//! slot, whatever braces `K` holds. Everything before `K` has a fixed width, so that one ACL pattern
//! covers exactly one prefix's companions.

use std::sync::LazyLock;

use bytes::Bytes;
use redis_protocol::redis_keyslot;

use crate::resp::{Encode, parse_integer};

/// Of everything that larder writes to Redis; see `docs/storage.md`.
pub const FORMAT_VERSION: u32 = 1;
pub const SLOTS: usize = 16384;
pub const LEDGER: &[u8] = b"larder:tags";
const PREFIX_LEN: usize = b"larder:{WORD}k:".len();

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Companion {
    /// A string's mtime, or that the origin has no such key.
    Note = b'n',
    Lease = b'l',
    Fence = b'f',
    /// The result of a load that was not kept, for those who waited for it.
    Unkept = b'u',
    /// The places of a rule's `max-loads`.
    Places = b'p',
    /// A series' leases.
    Claims = b'c',
    /// Says that a plain `GET` has missed the key, and that its caller is presumably loading it.
    Guard = b'g',
    Bucket = b'b',
    WarmJob = b'w',
    /// Written only so that replicas have something to acknowledge.
    Marker = b'm',
}

/// For each slot, the first word that hashes to it. The alphabet and order are part of the stored format.
static WORDS: LazyLock<Vec<[u8; 4]>> = LazyLock::new(|| {
    const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let mut words = vec![[0; 4]; SLOTS];
    let mut missing = SLOTS;
    for number in 0..62usize.pow(4) {
        let word = [62 * 62 * 62, 62 * 62, 62, 1].map(|place| ALPHABET[number / place % 62]);
        let entry = &mut words[usize::from(redis_keyslot(&word))];
        if entry[0] == 0 {
            *entry = word;
            missing -= 1;
            if missing == 0 {
                break;
            }
        }
    }
    words
});

pub const LEDGER_SLOT: u16 = 8426;

pub fn slot_of(key: &[u8]) -> u16 {
    redis_keyslot(key)
}

/// What goes before a key of this slot to name its companion.
pub fn prefix(kind: Companion, slot: u16) -> [u8; PREFIX_LEN] {
    let mut prefix = *b"larder:{WORD}k:";
    prefix[8..12].copy_from_slice(&WORDS[usize::from(slot) % SLOTS]);
    prefix[13] = kind as u8;
    prefix
}

pub fn companion(kind: Companion, key: &[u8]) -> Vec<u8> {
    [&prefix(kind, slot_of(key))[..], key].concat()
}

/// Writes a companion's name as an argument. `slot` is the key's.
pub fn write_companion(kind: Companion, key: &[u8], slot: u16, out: &mut impl Encode) {
    out.header(b'$', (PREFIX_LEN + key.len()) as i64);
    out.raw(&prefix(kind, slot));
    out.raw(key);
    out.raw(b"\r\n");
}

/// Names the buckets of one width of one series, reusing one buffer.
pub struct BucketNames {
    name: Vec<u8>,
    stem: usize,
}

impl BucketNames {
    pub fn new(series: &[u8], width: &str) -> Self {
        let prefix = prefix(Companion::Bucket, slot_of(series));
        let name = [&prefix[..], series, b":", width.as_bytes(), b":"].concat();
        Self { stem: name.len(), name }
    }

    pub fn starting(&mut self, start: i64) -> &[u8] {
        self.name.truncate(self.stem);
        self.name.extend_from_slice(itoa::Buffer::new().format(start).as_bytes());
        &self.name
    }
}

/// Appends to a list that is packed as `LENGTH:BYTES`, `LENGTH:BYTES`..., as tags are.
pub fn pack(list: &mut Vec<u8>, item: &[u8]) {
    list.extend_from_slice(itoa::Buffer::new().format(item.len()).as_bytes());
    list.push(b':');
    list.extend_from_slice(item);
}

pub fn packed<'a>(items: impl IntoIterator<Item = &'a [u8]>) -> Bytes {
    let mut list = Vec::new();
    items.into_iter().for_each(|item| pack(&mut list, item));
    list.into()
}

/// A packed list's first item, and what follows it.
pub fn unpack_first(list: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = list.iter().position(|&byte| byte == b':')?;
    list[colon + 1..].split_at_checked(usize::try_from(parse_integer(&list[..colon])?).ok()?)
}

pub fn unpack(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (item, rest) = unpack_first(list)?;
        list = rest;
        Some(item)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_word() {
        for slot in 0..SLOTS as u16 {
            assert_eq!(slot_of(&[&prefix(Companion::Note, slot)[..], b"{other}"].concat()), slot);
        }
    }

    #[test]
    fn stored_names_keep_their_spelling() {
        assert_eq!(slot_of(LEDGER), LEDGER_SLOT);
        assert_eq!(String::from_utf8_lossy(&companion(Companion::Note, b"likes:42")), "larder:{05OO}n:likes:42");
        assert_eq!(String::from_utf8_lossy(BucketNames::new(b"tx", "60").starting(-120)), "larder:{04C2}b:tx:60:-120");
    }
}
