//! Guards: one load per miss for plain `GET` and `MGET`.
//!
//! A read runs as it would without a guard, and only its misses come here. The first reader, on any proxy, leaves a
//! *mark* in Redis. Later ones find the mark and wait, among the same waiters as `MEMOGET`'s. The proxy that the key is
//! written through removes the mark and wakes them. Nothing is tracked.

mod ending;
mod miss;
mod settle;
mod state;
mod waiting;

pub use ending::Write;
pub use miss::Miss;
pub use settle::settle;
pub use state::GuardState;
