//! Reading a whole batch with one `MGET`, which other clients share. That costs Redis less than half of what `GET`s do.
//!
//! Its null does not tell an absent key from an entry, so such a key has to be read again. And its reply must be held
//! whole before any of it is used. So it is sent only while every key turns out to hold a short string.

use super::{Read, Stage};
use crate::backend::{Pool, ReadShare, Readiness, is_unavailable};
use crate::near::Kind;
use crate::patterns::Tenant;
use crate::stored::value::Shape;

/// Well within any server's limit on arguments.
const MOST_KEYS: usize = 1000;

/// None, with nothing sent, if the batch does not suit it.
pub fn send(tenant: &Tenant, pool: &Pool, reads: &[&mut Read]) -> Option<ReadShare> {
    let guesses = &tenant.guesses;
    let wants_only_bytes = |read: &&mut Read| read.query.kind() == Some(Kind::Value) && !read.query.needs_mtime();
    if !guesses.expects_short_strings() || pool.router.is_sharded() || !reads.iter().all(wants_only_bytes) {
        return None;
    }
    let mut count = 0;
    for read in reads {
        for (position, part) in read.parts.iter().enumerate().filter(|(_, part)| part.is_unread()) {
            let guess = || guesses.shape_of(read.query.key(read.request.args(), position));
            (part.shape.unwrap_or_else(guess) == Shape::String).then(|| count += 1)?;
        }
    }
    let Readiness::Ready(link) = pool.readiness(0) else { return None };
    // For one key by itself, `GET` is as cheap, and its null is final.
    let fewest = if link.has_shared_read() { 1 } else { 2 };
    (fewest..=MOST_KEYS).contains(&count).then(|| link.share_read(reads.iter().flat_map(|read| unread_keys(read))))
}

fn unread_keys(read: &Read) -> impl Iterator<Item = &[u8]> {
    let positions = (0..read.parts.len()).filter(|&position| read.parts[position].is_unread());
    positions.map(|position| read.query.key(read.request.args(), position))
}

/// A key that it gave no string for stays unread. So do all after a refusal, which may be for one key only.
pub async fn receive(tenant: &Tenant, reads: &mut [&mut Read], share: ReadShare) {
    let mut strings = match share.strings().await {
        Ok(strings) => strings,
        Err(error) if is_unavailable(&error.0) => {
            return reads.iter_mut().for_each(|read| read.stage = Stage::Answered(error.clone()));
        }
        Err(_) => return tenant.guesses.note_string(None),
    };
    for read in reads {
        for position in 0..read.parts.len() {
            if read.parts[position].is_unread() {
                let string = strings.next().flatten();
                tenant.guesses.note_string(string.as_ref().map(|string| string.0.len()));
                if let Some(string) = string {
                    read.take_string(position, string);
                }
            }
        }
    }
}
