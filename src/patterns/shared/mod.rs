//! What the patterns have in common: arguments, callers, leases and waiting.

pub mod arguments;
mod caller;
mod equal_replies;
pub mod lease;
mod lease_registry;
mod new_loads;
pub mod snapshot;
mod tenant;
pub mod token;
pub mod waiters;

pub use arguments::{WaitOptions, millis, quoted};
pub use caller::{Answer, Caller, Deferred, Delivery, WaitState};
pub use lease_registry::{HeldLeases, LeaseRegistry};
pub use new_loads::Follower;
pub use tenant::{ProcessState, Services, Tenant};
pub use token::Token;

use crate::backend::layout::Companion;
use crate::resp::Frame;

/// The error is the reply that the client gets.
pub type Result<T> = std::result::Result<T, Frame>;

/// The keys of a script that stores or leases, after the key itself.
pub const COMPANIONS: &[Companion] = &[Companion::Note, Companion::Lease, Companion::Fence];
