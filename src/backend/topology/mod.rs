//! Which servers there are, which holds a slot, and which are down. Tasks on the main thread keep that current.

pub(super) mod cluster;
pub(super) mod continuity;
pub(super) mod health;
pub(super) mod memory_limits;
pub(super) mod nodes;
pub(super) mod primaries;
pub(super) mod recovery;
pub(super) mod refresh;
pub(super) mod sentinel;
pub(super) mod single;
pub(super) mod slots;
pub(super) mod watch_connection;
