//! The four caching patterns. Each parses its arguments, calls a script, and shapes the reply.
//!
//! | Module | Pattern |
//! |---|---|
//! | `mtime` | If-modified-since |
//! | `memo`, `memo_many` | One load per miss |
//! | `tags` | Group invalidation |
//! | `buckets` | Time ranges |
//!
//! `guards` gives one load per miss to plain reads.
//! `shared` has what they have in common, and `upkeep` what they need of Redis's own commands.
//! Most hits never come here: see `crate::read`.

pub mod buckets;
pub mod guards;
pub mod memo;
pub mod memo_many;
pub mod mtime;
mod shared;
pub mod tags;
pub mod upkeep;

pub use shared::{
    Answer, COMPANIONS, Caller, Deferred, Delivery, Follower, HeldLeases, ProcessState, Result, Services, Tenant,
    Token, WaitOptions, WaitState, lease, millis, quoted,
};

pub use crate::stored::digest;
