//! What a proxy knows of loads: who is loading and who waits, and the channels on which it hears that one has ended.
//! Redis has the last word on who may load.

mod marks;
mod notices;
mod table;

pub use marks::{CONNECTION_BUDGET, Follower, KeyId, MARK_SIZE, Marks, Room};
pub use notices::{Notices, Subscription};
pub use table::{Loading, Loads, Looking, Name, News, Queue, Row, Seat, Storing, User};
