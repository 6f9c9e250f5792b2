//! A bucket of a series, spelled out for replies.

use std::ops::Range;

use bytes::{Buf, Bytes};

use super::{Content, Record};
use crate::backend::layout;
use crate::resp::{Encode, Outbox};
use crate::units::Time;

/// Records in time order, ready to be sent.
#[derive(Debug, Default)]
pub struct Bucket {
    frames: Bytes,
    /// Each record's time, and where its frame begins.
    index: Box<[(Time, usize)]>,
}

impl Bucket {
    pub fn unpack(mut packed: &[u8]) -> Option<Self> {
        let mut frames = Vec::with_capacity(packed.len() * 3 / 2);
        let mut index = Vec::new();
        while !packed.is_empty() {
            let seconds = packed.try_get_i64().ok()?;
            let nanos = packed.try_get_u32().ok()?;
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

    /// Reads a bucket as Redis holds it.
    pub fn from_stored(stored: &[u8]) -> Option<Record> {
        let number = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse().ok();
        let mut fields = stored.strip_prefix(b"1 ")?.splitn(3, |&byte| byte == b' ');
        let epoch = number(fields.next()?)?;
        let birth = number(fields.next()?)?;
        let (tags, packed) = layout::unpack_first(fields.next()?)?;
        Some(Record::labelled(Content::Bucket(Self::unpack(packed)?), tags, epoch, birth))
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.frames.len() + size_of_val(&*self.index)
    }

    /// The positions of the records within a range.
    pub fn within(&self, range: &Range<Time>) -> Range<usize> {
        let before = |limit: Time| match (self.index.first(), self.index.last()) {
            (Some((first, _)), _) if limit <= *first => 0,
            (_, Some((last, _))) if limit > *last => self.index.len(),
            _ => self.index.partition_point(|(time, _)| *time < limit),
        };
        before(range.start)..before(range.end)
    }

    pub fn write(&self, positions: Range<usize>, out: &mut Outbox) {
        if positions.len() == self.index.len() {
            return out.shared(&self.frames);
        }
        let offset = |position: usize| self.index.get(position).map_or(self.frames.len(), |(_, offset)| *offset);
        out.shared(&self.frames.slice(offset(positions.start)..offset(positions.end)));
    }
}
