//! larder is a cache front for Redis. The product is the `larder` binary, and `main` is all that this library offers.
//!
//! Each module imports only from those below it in `docs/architecture.md`.

mod admin;
mod backend;
mod command;
mod config;
mod embedded;
mod follow;
mod leasing;
mod loads;
mod metrics;
mod near;
mod origin;
mod patterns;
mod read;
mod resp;
mod server;
mod session;
mod stored;
mod tenant;
mod units;
mod upkeep;

#[cfg(fuzzing)]
pub use command::trial::Trial;
pub use server::main;

/// Makes a property test try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(6380), failure_persistence: None, ..Config::default() }
}
