//! What the clients of one user and database share, and how their scripts reach the back end.

mod backlog;
mod delete_rights;
mod equal_replies;
mod housekeeping;
mod recent_stores;
mod scripts;
mod services;
mod snapshot;
mod stand_in;

pub use recent_stores::RecentStores;
pub use scripts::replies_of;
pub use services::{ProcessState, Services, Tenant};
