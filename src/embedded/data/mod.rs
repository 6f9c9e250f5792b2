//! The data, and what it costs in memory.

mod database;
mod hash;
mod memory;
mod set;
mod sorted_set;
mod store;
mod value;
mod watched;

pub use hash::Hash;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use store::{Store, unix_micros};
pub use value::{Collection, Value, string_size};

type Map<K, V> = indexmap::IndexMap<K, V, foldhash::fast::RandomState>;

/// What the allocator takes for `len` bytes: its size classes come four to a doubling.
fn allocation(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).clamp(16, 64 * 1024);
    len.next_multiple_of(step)
}

/// What a `Map` takes for each entry that it has room for: the pair, its hash and its index.
const fn slot_size<K, V>() -> usize {
    size_of::<(u64, K, V)>() + 11
}

fn shrink_if_sparse<K, V>(map: &mut Map<K, V>) {
    if map.capacity() > 4 * map.len() + 16 {
        map.shrink_to(2 * map.len());
    }
}
