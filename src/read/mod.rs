//! The way in which hits are read: a batch of keys at a time, without a script.
//!
//! Each key comes from the near cache (`copies`) or from plain commands (`fetch`). Such a read changes nothing,
//! so it can be made again. One that turns out to need a lease, or anything else that must be atomic, is left
//! to its command's script.

mod copies;
mod fetch;
mod hit;
mod judge;
mod parts;
mod query;
mod reading;
mod strings;

pub use hit::Hit;
pub use parts::{Read, Stage};
pub use query::Query;
pub use reading::{Ahead, Reading};
