//! What larder keeps in Redis, as the proxy reads it with plain commands. `docs/storage.md` has the formats.

mod bucket;
mod catch_up;
mod labels;
mod ledger;
mod reach;
mod shape_hints;
pub mod value;

use bytes::Bytes;

pub use bucket::Bucket;
pub use catch_up::{CatchUp, LedgerReader};
pub use labels::Labels;
pub use ledger::{CatchUpError, LedgerCopies, LedgerCopy, LedgerState, Position, Tagged, Verdict, hash_of};
pub use reach::ledger_reach;
pub use shape_hints::ShapeHints;
pub use value::{Value, digest};

use crate::resp::Frame;

#[derive(Debug, Default)]
pub enum Content {
    #[default]
    Nothing,
    Value(Value),
    Bucket(Bucket),
    /// What `GET` or `MGET` gave.
    Text(Bytes),
}

impl Content {
    pub fn into_value(self) -> Option<Value> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }
}

/// What one key holds, and what decides whether it may be served.
#[derive(Debug, Default)]
pub struct Record {
    pub content: Content,
    pub tagged: Option<Tagged>,
    source: Option<u64>,
    /// When it stops being fresh, in milliseconds of the server's clock. None if only its key's expiry ends it.
    pub stale_at: Option<i64>,
}

impl From<Content> for Record {
    fn from(content: Content) -> Self {
        Self { content, tagged: None, source: None, stale_at: None }
    }
}

impl Record {
    /// `labels` are packed.
    fn labelled(content: Content, labels: &[u8], epoch: i64, birth: i64) -> Self {
        let Labels { tags, source } = Labels::new(labels);
        Self { content, tagged: Tagged::new(tags, epoch, birth), source, stale_at: None }
    }

    /// Their hashes.
    pub fn tags(&self) -> &[u64] {
        self.tagged.as_ref().map_or(&[], Tagged::tags)
    }

    /// From one element of the reply to `MGET`.
    pub fn text(frame: &Frame) -> Self {
        if frame.is_null() { Self::default() } else { Content::Text(frame.bytes()).into() }
    }

    /// About how much memory it holds on to, besides itself.
    pub fn size(&self) -> usize {
        let content = match &self.content {
            Content::Nothing => 0,
            Content::Value(value) => value.bytes.as_ref().map_or(0, Bytes::len),
            Content::Bucket(bucket) => bucket.size(),
            Content::Text(text) => text.len(),
        };
        content + self.tagged.as_ref().map_or(0, Tagged::size)
    }
}

/// The reply to `TIME`, in milliseconds.
pub fn server_millis(time: &Frame) -> Option<i64> {
    let mut parts = time.children();
    let seconds = parts.next()?.integer()?;
    seconds.checked_mul(1000)?.checked_add(parts.next()?.integer()? / 1000)
}
