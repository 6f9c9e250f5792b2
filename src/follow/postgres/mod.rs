//! Talking to Postgres.
//!
//! `postgres-protocol` has the messages and SCRAM, and `pg_walstream` decodes changes. The connection is made here,
//! because the crates that offer one lack either replication, or libpq's `sslmode` over larder's TLS library.

mod connection;
mod dial;
mod sign_in;
mod snapshot;
mod stream;

pub use connection::Connection;
pub use dial::{Mode, connect};
pub use snapshot::Snapshot;
pub use stream::{ChangeStream, Event};

/// A position in Postgres's log.
pub type Lsn = u64;
/// A transaction's number, which wraps around.
pub type Xid = u32;
