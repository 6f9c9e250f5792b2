//! The command line, its help and its completions, built from the catalog.

use std::ffi::OsString;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Command, ValueHint};
use clap_complete::Shell;

use super::catalog::{self, Kind, Setting};
use super::error::nearest;
use super::given::Given;
use super::layers::Layer;
use super::{ConfigError, Invocation, Result, Settings};

const PROGRAM: &str = "larder";

pub(super) enum Parsed {
    Print(String),
    Run(Flags),
}

pub(super) struct Flags {
    pub values: Layer,
    pub invocation: fn(Box<Settings>) -> Invocation,
}

pub(super) fn parse(arguments: Vec<OsString>) -> Result<Parsed> {
    let matches = match command().try_get_matches_from(arguments) {
        Ok(matches) => matches,
        Err(printout) if !printout.use_stderr() => return Ok(Parsed::Print(printout.to_string())),
        Err(error) => return Err(explain(&error)),
    };
    if let Some(&shell) = matches.get_one::<Shell>("completions") {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command(), PROGRAM, &mut script);
        return Ok(Parsed::Print(String::from_utf8_lossy(&script).into_owned()));
    }
    let values = catalog::ALL.iter().filter_map(|setting| {
        let texts = matches.get_many::<String>(setting.name)?;
        Some((setting.name, texts.map(|text| Given::new(text, format!("--{}", setting.name))).collect()))
    });
    let invocation = match ["check", "health-check", "probe"].into_iter().find(|action| matches.get_flag(action)) {
        Some("check") => Invocation::Check,
        Some("health-check") => Invocation::HealthCheck,
        Some(_) => Invocation::Probe,
        None => Invocation::Serve,
    };
    Ok(Parsed::Run(Flags { values: values.collect(), invocation }))
}

fn command() -> Command {
    let action = |name, help| Arg::new(name).long(name).help(help).action(ArgAction::SetTrue);
    Command::new(PROGRAM)
        .bin_name(PROGRAM)
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(
            "Flags override variables, which override the file. The file's keys are the flags' names.\n\
             A duration carries its unit (250ms, 1m30s, 30d). A size is spelled as in redis.conf (64mb, 1gb).",
        )
        .args_override_self(true)
        .max_term_width(120)
        .arg(action("check", "Validate the settings, print them without secrets, and exit"))
        .arg(action("probe", "Try the back end, print what works there, and exit; 1 if the patterns cannot run"))
        .arg(action("health-check", "Ping the larder that runs with these settings, and exit 0 if it answers"))
        .arg(
            action("completions", "Print a completion script and exit")
                .action(ArgAction::Set)
                .value_name("SHELL")
                .ignore_case(true)
                .value_parser(clap::value_parser!(Shell)),
        )
        .args(catalog::ALL.iter().copied().map(flag))
}

fn flag(setting: &Setting) -> Arg {
    let default = setting.default.map(|default| format!(" [default: {default}]")).unwrap_or_default();
    let flag = Arg::new(setting.name)
        .long(setting.name)
        .help(format!("{}{default} [env: {}]", setting.help, setting.variable()))
        .help_heading(setting.heading)
        .value_hint(ValueHint::Other)
        .action(if setting.repeats() { ArgAction::Append } else { ArgAction::Set });
    match setting.kind {
        Kind::Listeners | Kind::AdminAddress | Kind::AnnouncedAddress => flag.value_name("ADDR"),
        Kind::Prefixes => flag.value_name("PREFIX"),
        Kind::BackendUrl => flag.value_name("URL"),
        Kind::Text => flag.value_name("TEXT"),
        Kind::Password => flag.value_name("TEXT").allow_hyphen_values(true),
        Kind::File => flag.value_name("FILE").value_hint(ValueHint::FilePath),
        Kind::Switch => flag.value_name("yes|no").value_parser(Suggest(&["yes", "no"])).hide_possible_values(true),
        Kind::Choice(words) => flag.value_name("WORD").value_parser(Suggest(words)),
        Kind::Count(..) => flag.value_name("N").allow_negative_numbers(true),
        Kind::Duration => flag.value_name("DURATION"),
        Kind::Size(_) | Kind::SizeOrZero(_) => flag.value_name("SIZE"),
    }
}

/// Offers words to help and completions, but leaves checking to the code that also reads variables and the file.
#[derive(Clone)]
struct Suggest(&'static [&'static str]);

impl TypedValueParser for Suggest {
    type Value = String;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, value: &std::ffi::OsStr) -> Result<String, clap::Error> {
        StringValueParser::new().parse_ref(command, flag, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(PossibleValue::new)))
    }
}

/// clap's own messages take several lines and repeat the argument, which may be a password.
fn explain(error: &clap::Error) -> ConfigError {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let argument = context(ContextKind::InvalidArg);
    match error.kind() {
        ErrorKind::UnknownArgument => ConfigError::new(unknown_argument(&argument)),
        ErrorKind::InvalidValue if context(ContextKind::InvalidValue).is_empty() => {
            ConfigError::at(argument, "the value is missing")
        }
        ErrorKind::InvalidValue => {
            ConfigError::at(argument, format_args!("the value is not one of {}", context(ContextKind::ValidValue)))
        }
        ErrorKind::TooManyValues => ConfigError::at(argument, "this flag takes no value"),
        other => ConfigError::new(format_args!("{other}; see --help")),
    }
}

fn unknown_argument(argument: &str) -> String {
    let Some(name) = argument.strip_prefix("--") else {
        return "an argument belongs to no flag; write --backend URL or --config FILE, \
                and quote a value that holds spaces (see --help)"
            .to_owned();
    };
    let mut command = command();
    command.build();
    let names = || command.get_arguments().filter_map(Arg::get_long);
    // A flag that has run together with its value is not repeated.
    if let Some(flag) = names().filter(|flag| name.starts_with(flag)).max_by_key(|flag| flag.len())
        && (flag.contains("password") || name.contains([' ', ':']))
    {
        return format!("unknown flag that starts with --{flag}; a flag and its value are two arguments");
    }
    let name = name.split([' ', ':', '=']).next().unwrap_or_default();
    match nearest(name, names()) {
        Some(nearest) => format!("unknown flag --{name}; the nearest is --{nearest}"),
        None => format!("unknown flag --{name}; see --help"),
    }
}
