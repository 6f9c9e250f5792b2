//! A bucket's records: packed for Redis, and spelled out for replies.
//!
//! Packed, each is its seconds (8 bytes), nanoseconds (4) and payload length (4), big-endian, and then
//! its payload.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::Grid;
use crate::backend::layout;
use crate::near::Tagged;
use crate::resp::{Encode, Outbox};
use crate::units::Time;

pub type Record = (Time, Bytes);

/// One packed string for each bucket of the grid. Every record must lie within it.
pub fn pack(grid: Grid, mut records: Vec<Record>) -> Vec<Bytes> {
    records.sort_by_key(|(time, _)| *time);
    let mut buckets = vec![Vec::new(); grid.count];
    for (time, payload) in records {
        let seconds = time.floor_seconds();
        if let Some(bucket) = buckets.get_mut(grid.position(seconds)) {
            bucket.put_i64(seconds);
            bucket.put_u32((time.0 - Time::from_seconds(seconds).0) as u32);
            bucket.put_u32(payload.len() as u32);
            bucket.put_slice(&payload);
        }
    }
    buckets.into_iter().map(Bytes::from).collect()
}

/// Records in time order, ready to be sent.
#[derive(Debug, Default)]
pub struct Bucket {
    frames: Bytes,
    /// Each record's time, and where its frame begins.
    index: Box<[(Time, usize)]>,
}

impl Bucket {
    pub fn unpack(mut packed: &[u8]) -> Option<Self> {
        let (mut frames, mut index) = (Vec::with_capacity(packed.len() * 3 / 2), Vec::new());
        while !packed.is_empty() {
            let (seconds, nanos) = (packed.try_get_i64().ok()?, packed.try_get_u32().ok()?);
            let time = Time(Time::from_seconds(seconds).0 + i128::from(nanos));
            let len = packed.try_get_u32().ok()? as usize;
            let (payload, rest) = packed.split_at_checked(len)?;
            index.push((time, frames.len()));
            frames.array(2);
            frames.bulk_text(time);
            frames.bulk(payload);
            packed = rest;
        }
        Some(Self { frames: frames.into_boxed_slice().into(), index: index.into() })
    }

    /// Reads a bucket as Redis holds it. `checked` is the stamp up to which it was found valid.
    pub(super) fn from_stored(stored: &[u8], checked: i64) -> Option<(Self, Option<Tagged>)> {
        let number = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse().ok();
        let mut fields = stored.strip_prefix(b"1 ")?.splitn(3, |&byte| byte == b' ');
        let (epoch, birth) = (number(fields.next()?)?, number(fields.next()?)?);
        let (tags, packed) = layout::unpack_first(fields.next()?)?;
        Some((Self::unpack(packed)?, Tagged::new(tags, epoch, birth, checked)))
    }

    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.frames.len() + size_of_val(&*self.index)
    }

    /// The positions of the records within a range.
    pub(super) fn within(&self, range: &Range<Time>) -> Range<usize> {
        let before = |limit: Time| match (self.index.first(), self.index.last()) {
            (Some((first, _)), _) if limit <= *first => 0,
            (_, Some((last, _))) if limit > *last => self.index.len(),
            _ => self.index.partition_point(|(time, _)| *time < limit),
        };
        before(range.start)..before(range.end)
    }

    pub(super) fn write(&self, positions: Range<usize>, out: &mut Outbox) {
        if positions.len() == self.index.len() {
            return out.shared(&self.frames);
        }
        let offset = |position: usize| self.index.get(position).map_or(self.frames.len(), |(_, offset)| *offset);
        out.shared(&self.frames.slice(offset(positions.start)..offset(positions.end)));
    }
}
