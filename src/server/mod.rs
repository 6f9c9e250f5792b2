//! The process: listeners, worker threads, signals and draining.

mod following;
mod health;
mod info;
mod inspect;
mod lifecycle;
mod listeners;
mod password_files;
mod probe;
mod proxy;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::process::ExitCode;

use tokio::task::LocalSet;

use crate::command::is_reserved;
use crate::config::{self, Invocation};

/// Does what the command line and the environment ask for.
pub fn main() -> ExitCode {
    let outcome = config::load(&is_reserved).map_err(io::Error::other).and_then(|invocation| match invocation {
        Invocation::Print(text) => print(&text),
        Invocation::Check(settings) => print(&settings.describe()),
        Invocation::HealthCheck(settings) => on_this_thread(health::check(&settings))?,
        Invocation::Probe(settings) => {
            let (report, outcome) = on_this_thread(probe::probe(&settings))?;
            print(&report).and(outcome)
        }
        Invocation::Serve(settings) => on_this_thread(lifecycle::serve(*settings))?,
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "larder: {error}");
    ExitCode::FAILURE
}

fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Runs `task` on a single-threaded runtime of its own.
fn on_this_thread<T>(task: impl Future<Output = T>) -> io::Result<T> {
    // fastrand seeds itself from the clock, which two proxies may share, and tokens must differ.
    fastrand::seed(RandomState::new().hash_one(0));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = LocalSet::new().block_on(&runtime, task);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    Ok(output)
}
