//! One worker thread's links, and sending each request to the right one.

pub(super) mod client_scripts;
pub(super) mod peer;
pub(super) mod pool;
pub(super) mod redirect;
pub(super) mod router;
pub(super) mod scan_position;
pub(super) mod unknown_command;
