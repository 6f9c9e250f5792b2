//! Why following stopped for now.

use std::fmt::Display;
use std::io;

use crate::resp::Frame;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Postgres's SQLSTATE codes.
pub mod code {
    pub const NOT_AUTHORIZED: &str = "28000";
    pub const WRONG_PASSWORD: &str = "28P01";
    pub const INSUFFICIENT_PRIVILEGE: &str = "42501";
    pub const UNDEFINED_OBJECT: &str = "42704";
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Empty unless Postgres sent the error.
    pub code: String,
    pub message: String,
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self { code: String::new(), message: message.to_string().replace(char::is_control, " ") }
    }

    pub fn unexpected() -> Self {
        Self::new("the server sent something that Postgres would not")
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(error)
    }
}

impl From<pg_walstream::ReplicationError> for Error {
    fn from(error: pg_walstream::ReplicationError) -> Self {
        Self::new(error)
    }
}

impl From<Frame> for Error {
    fn from(reply: Frame) -> Self {
        Self::new(format_args!("Redis: {}", reply.string().trim_start_matches("ERR ")))
    }
}
