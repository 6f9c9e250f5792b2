//! Loading from HTTP origins.

pub mod http;
