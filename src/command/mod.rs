//! The table of commands, and running larder's own.

mod catalog;
mod describe;
mod execution;
mod keys;
mod memomget;
mod ranges;
mod reads;
mod redis;
mod rulebook;
mod table;
#[cfg(any(test, fuzzing))]
pub mod trial;

pub use describe::describe;
pub use execution::{Execution, Replies};
pub use keys::Executor;
pub use reads::Tally;
pub use rulebook::Rulebook;
pub use table::{Command, ConnectionCommand, Handling, Keys, is_about_larder, is_reserved};
