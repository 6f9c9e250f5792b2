//! larder's commands as values. Each is parsed once, says what to send, and what a reply means. None has a socket.
//!
//! | Shape | Commands |
//! |---|---|
//! | `OneCall` | `MTSET`, `TAGSTAMP`, `BUCKETDEL`, `LARDER EXPLAIN`. `MTGET` and `INVALIDATE` are much like them |
//! | `Lookup`, which may be granted a lease or told to wait | `MEMOGET`, each key of `MEMOMGET`, `BUCKETGET` |
//! | `Ending`, which brings a load to its end | `MEMOSET`, `BUCKETSET`, `LEASEABORT` |

mod answer;
mod arguments;
pub mod buckets;
pub mod explain;
pub mod invalidate;
pub mod lease;
pub mod memoget;
pub mod memoset;
pub mod mtget;
pub mod mtset;
mod new_value;
mod shapes;
pub mod tags;
#[cfg(test)]
mod tests;
mod token;

pub use answer::Answer;
pub use arguments::{WaitOptions, millis, quoted};
pub use new_value::{NewValue, Timing};
pub use shapes::{Ended, Ending, Lease, Loaded, Lookup, OneCall, Question, Result, Rule, Span, Target, Terms, Verdict};
pub use token::{Token, new_holder, stand_in_holder};
