//! One connection to one server. A link is never reconnected: when it fails, so does every request on it, and no later
//! reply can reach the wrong one.

mod driver;
mod next_write;
mod pacer;
mod pending_reply;
mod sender;
mod shared_call;
mod slow_script;

pub(super) use driver::drive;
pub use pending_reply::{Expect, PendingReply};
pub use sender::{Link, Listener};
pub use shared_call::{Share, Task};
