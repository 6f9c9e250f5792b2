//! larder's Lua scripts, and the requests that call them.

mod call;
mod folding;
mod invocation;
mod script;

pub use call::{Call, Ledger, random_number};
pub use invocation::{Invocation, Naming, Server};
pub(crate) use script::script;
pub use script::{Operation, Script, without_comments};
