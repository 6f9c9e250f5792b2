//! A bucket's records, packed for Redis: each is its seconds (8 bytes), nanoseconds (4) and payload length (4),
//! big-endian, and then its payload.

use std::sync::Arc;

use bytes::{BufMut, Bytes};

use super::grid::Grid;
use crate::units::Time;

pub type Record = (Time, Bytes);

/// One packed string for each bucket of the grid. Every record must lie within it.
pub fn pack(grid: &Grid, mut records: Vec<Record>) -> Arc<[Bytes]> {
    records.sort_by_key(|(time, _)| *time);
    let mut records = records.into_iter().peekable();
    let pack_one = |position| {
        let (end, mut bucket) = (Time::from_seconds(grid.edge(position + 1)), Vec::new());
        while let Some((time, payload)) = records.next_if(|(time, _)| *time < end) {
            let seconds = time.floor_seconds();
            bucket.put_i64(seconds);
            bucket.put_u32((time.0 - Time::from_seconds(seconds).0) as u32);
            bucket.put_u32(payload.len() as u32);
            bucket.put_slice(&payload);
        }
        Bytes::from(bucket)
    };
    (0..grid.count()).map(pack_one).collect()
}
