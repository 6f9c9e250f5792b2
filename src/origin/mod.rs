//! Loading from HTTP origins. Under a rule with a `url`, larder keeps the lease that a look grants, and loads as a client would.

mod http;
mod keys;
mod lifetimes;
mod loader;
mod rule_state;
mod series;
pub mod warm;

pub use loader::{Load, Loader, Product};
