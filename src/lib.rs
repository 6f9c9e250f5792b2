//! larder is a cache front for Redis. The product is the `larder` binary.

pub mod admin;
pub mod backend;
pub mod config;
pub mod metrics;
pub mod origin;
pub mod resp;
pub mod units;
