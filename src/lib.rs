//! larder is a cache front for Redis. The product is the `larder` binary.

pub mod admin;
pub mod backend;
pub mod command;
pub mod config;
pub mod metrics;
pub mod near;
pub mod origin;
pub mod patterns;
pub mod resp;
pub mod units;

/// Makes a property test try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(6380), failure_persistence: None, ..Config::default() }
}
