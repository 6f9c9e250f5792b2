//! The life of a load, from the look that misses to the store that ends it.
//!
//! | File | Step |
//! |---|---|
//! | `look` | Asks for a value or a lease: of Redis, or in an `outage` of the proxy itself, and within the `places` of a rule |
//! | `grant` | Holds a lease until its token has reached whoever loads |
//! | `wait` | Waits for another's load |
//! | `end` | Stores the result or gives the lease up, and tells the waiters |
//!
//! `guards` gives one load per miss to plain reads, whose callers wait in the same way.

mod caller;
mod end;
mod grant;
pub mod guards;
mod look;
pub mod outage;
mod places;
mod wait;

pub use caller::{Caller, WaitState};
pub use end::Store;
pub use grant::{Grant, HeldLeases};
pub use look::{Asked, Looked};
pub use places::Place;
pub use wait::{Heard, Waiter};
