//! Connections to whatever holds the data.

pub mod embedded;
