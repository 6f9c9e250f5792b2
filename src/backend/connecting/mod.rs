//! Opening a connection and signing in, before a link takes over.

pub(super) mod admission;
pub(super) mod connection;
pub(super) mod handshake;
pub(super) mod keyring;
pub(super) mod passwords;
pub(super) mod server_info;
