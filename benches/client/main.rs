//! The benchmark's client, and its stand-in for a network. Both use loopback only. `benches/run` drives them.

mod closed_loop;
mod delay;
mod reply;
mod template;
mod workload;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
enum Task {
    /// Put load on a port or a Unix socket, and print what was measured as JSON
    Load(Box<closed_loop::Options>),
    /// Relay one port to another, adding a round trip's delay
    Delay(delay::Options),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Load(options) => closed_loop::run(&options),
        Task::Delay(options) => delay::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
