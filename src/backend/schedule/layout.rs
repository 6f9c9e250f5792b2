//! Finding each task's reply among those of a shared call, also for a task that was not sent.

use std::cell::OnceCell;

use bytes::Bytes;

use crate::resp::{Encode, Frame};

/// Where a task's reply is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub(super) series: usize,
    pub(super) position: usize,
    pub(super) behind: Behind,
}

/// What was meant to come before a task on its key, and may change the reply at its place.
#[derive(Clone, Copy, Debug)]
pub(super) enum Behind {
    Nothing,
    /// The number of the latest store.
    Store(usize),
    /// The look at that very place, which may have taken a lease.
    Look {
        lease_millis: i64,
    },
}

/// An `MTSET`.
pub(super) struct Store {
    place: Place,
    value: Bytes,
    /// What a read would give after it, without and with the mtime.
    as_read: [OnceCell<Frame>; 2],
}

impl Store {
    pub fn new(place: Place, value: Bytes) -> Self {
        Self { place, value, as_read: Default::default() }
    }

    /// As `lua/operations/read.lua` would put it, or with an mtime `read_timed.lua`.
    fn read(&self, mtime: Option<&Frame>) -> Frame {
        Frame::build(|out| {
            out.reserve(self.value.len() + 96);
            let Some(mtime) = mtime else { return out.bulk(&self.value) };
            out.array(4);
            out.bulk(b"entry");
            out.bulk(&self.value);
            out.raw(&mtime.0);
            out.integer(0);
        })
    }
}

#[derive(Default)]
pub struct Layout {
    /// Of each series, among the call's replies.
    starts: Vec<usize>,
    stores: Vec<Store>,
    pub operations: usize,
}

impl Layout {
    pub(super) fn new(series_lengths: impl Iterator<Item = usize>, stores: Vec<Store>) -> Self {
        let mut operations = 0;
        let start_of = |length| {
            operations += length;
            operations - length
        };
        Self { starts: series_lengths.map(start_of).collect(), stores, operations }
    }

    /// The reply of the task at `place`, given those of the call's operations.
    pub fn reply(&self, place: Place, replies: &[Frame]) -> Frame {
        let reply_at = |place: Place| &replies[self.starts[place.series] + place.position];
        let mut behind = place.behind;
        while let Behind::Store(number) = behind {
            let store = &self.stores[number];
            let mtime = reply_at(store.place);
            // Any other reply says that it left the key as it was.
            if mtime.kind() == b'$' {
                let with_mtime = place.series + 1 == store.place.series;
                let read = || store.read(Some(mtime).filter(|_| with_mtime));
                return store.as_read[usize::from(with_mtime)].get_or_init(read).clone();
            }
            behind = store.place.behind;
        }
        match behind {
            Behind::Look { lease_millis } => look_again(reply_at(place), lease_millis),
            _ => reply_at(place).clone(),
        }
    }
}

/// What `lua/operations/memoget.lua` would give at the same moment, just after it has given `first`.
fn look_again(first: &Frame, lease_millis: i64) -> Frame {
    let mut parts = first.children();
    match parts.take_one().text() {
        b"miss" => Frame::build(|out| {
            out.array(2);
            out.bulk(b"busy");
            out.integer(lease_millis);
        }),
        b"refresh" => Frame::build(|out| {
            out.array(2);
            out.bulk(b"stale");
            out.raw(&parts.take_one().0);
        }),
        _ => first.clone(),
    }
}
