//! Durations, sizes, times and mtimes as users spell them.
//!
//! The arithmetic is exact: a float would lose the last digits of a nanosecond timestamp.

mod calendar;
mod decimal;
mod duration;
mod error;
mod mtime;
mod percent;
mod respelling;
mod size;
mod time;
mod width;

pub use calendar::{parse_offset, parse_zone};
pub use duration::{format_duration, parse_duration};
pub use error::UnitError;
pub use mtime::Mtime;
pub use percent::parse_percent;
pub use size::{format_size, parse_size};
pub use time::{Time, TimeSpec};
pub use width::Width;

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// The decimal places of a second that a count of nanoseconds holds.
const NANO_PLACES: u32 = 9;

#[cfg(test)]
mod tests;
