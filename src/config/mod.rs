//! Settings and rules, from flags, `LARDER_*` variables and a TOML file.
//!
//! `catalog` declares each setting once. `flags`, `environment` and `layers` gather what was given for them, each value
//! with its place so that an error can point at it, and `assemble` turns that into `Settings`.

mod address;
mod assemble;
mod backend_url;
mod catalog;
mod describe;
mod document;
mod environment;
mod error;
mod flags;
mod follow;
mod given;
mod layers;
mod logging;
mod password_file;
mod rules;
mod settings;
mod slips;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod variables;

use std::collections::BTreeMap;
use std::ffi::OsString;

pub use error::ConfigError;
pub use follow::{Effect, Follow, FollowedTable, Host, PostgresServer, SqlName, SslMode, TagTemplate};
pub use logging::init_logging;
pub use password_file::{PasswordFile, PasswordFiles};
pub use rules::{
    CacheControl, Check, CustomCommand, KeyRule, Lifetime, Namespace, Origin, OriginRequest, Paging, RecordLayout,
    RuleLabel, Rules, Section, SeriesRule, TimeUnit, WarmJob, WarmRange,
};
pub use settings::{
    Address, Announce, Backend, ClusterTransactions, Credentials, EvictionPolicy, Limits, Listen, MaxMemory, NearMode,
    Presentation, Secret, Settings, Target, WhenBackendIsDown,
};
pub use tls::{BackendTls, crypto_provider};

type Environment = BTreeMap<OsString, OsString>;
type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// What the command line asks for.
#[derive(Debug)]
pub enum Invocation {
    Serve(Box<Settings>),
    Check(Box<Settings>),
    /// Help, the version or completions, ending in a newline.
    Print(String),
    HealthCheck(Box<Settings>),
    Probe(Box<Settings>),
}

/// Reads the process's arguments and variables, and every file that they name.
///
/// `reserved` says whether an upper-case name is already a command.
pub fn load(reserved: &dyn Fn(&str) -> bool) -> Result<Invocation> {
    load_from(std::env::args_os().collect(), &std::env::vars_os().collect(), reserved)
}

/// `arguments` starts with the program's name.
pub fn load_from(
    arguments: Vec<OsString>,
    environment: &Environment,
    reserved: &dyn Fn(&str) -> bool,
) -> Result<Invocation> {
    let flags = match flags::parse(arguments)? {
        flags::Parsed::Print(text) => return Ok(Invocation::Print(text)),
        flags::Parsed::Run(flags) => flags,
    };
    let layers = layers::Layers::gather(flags.values, environment)?;
    let rules = Rules::read(&layers.file, environment, reserved)?;
    let follow = follow::read(&layers.file, environment)?;
    Ok((flags.invocation)(Box::new(assemble::settings(&layers, rules, follow)?)))
}
