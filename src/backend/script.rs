//! Lua scripts, put together from the files of `lua/`.

use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use sha1::{Digest, Sha1};

/// A script of `lua/`, put together on first use.
macro_rules! script {
    ($name:literal) => {{
        static SCRIPT: std::sync::LazyLock<std::sync::Arc<$crate::backend::Script>> = std::sync::LazyLock::new(|| {
            $crate::backend::Script::assemble(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $name, ".lua")))
        });
        SCRIPT.clone()
    }};
}
pub(crate) use script;

macro_rules! modules {
    ($prefix:literal, $folder:literal: $($name:literal),*) => {
        [$((concat!($prefix, $name), include_str!(concat!("../../lua/", $folder, "/", $name, ".lua")))),*]
    };
}

/// A module's name and source.
type Module = (&'static str, &'static str);

const LIBRARIES: &[Module] = &modules![
    "lib.", "lib": "answer_hits", "birth", "bucket", "claims", "clock", "companions", "describe", "entry",
    "error_reply", "finish_load", "floor", "in_batches", "judge", "latest_stamps", "lease", "ledger", "ledger_snapshot",
    "memory", "mtime", "open_ledger", "read_entry", "set_strings", "stamps", "store", "store_timed", "trim_ledger",
    "unpack_list", "whole", "write_anyway"
];

/// In the order of `Operation`.
const OPERATIONS: [Module; 6] =
    modules!["", "operations": "read", "read_timed", "memoget", "memoset", "mtset", "invalidate"];

/// Redis has no `require`. This one builds a module only when it is first wanted.
const LOADER: &str = "local build
local function require(name)
local module=loaded[name]
if not module then module=build(name) loaded[name]=module end
return module
end
";
const READ_CLOCK: &str = "redis.call('TIME')";

/// A step of `lua/batch.lua`. Any number of them can share one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    ReadTimed,
    MemoGet,
    MemoSet,
    MtSet,
    Invalidate,
}

impl Operation {
    pub fn name(self) -> &'static str {
        OPERATIONS[self as usize].0
    }

    /// The names that its `run` gives to its arguments.
    pub(super) fn parameters(self) -> &'static [&'static str] {
        static PARAMETERS: LazyLock<[Vec<&str>; OPERATIONS.len()]> = LazyLock::new(|| {
            OPERATIONS.map(|(_, source)| {
                let list = source.split_once("function run(").and_then(|(_, rest)| rest.split_once(')'));
                list.unwrap_or_default().0.split(',').skip(1).map(str::trim).collect()
            })
        });
        &PARAMETERS[self as usize]
    }
}

pub struct Script {
    pub(super) text: Bytes,
    pub(super) digest: String,
    /// The names that it gives to its arguments, in lines such as `local a, b = unpack(ARGV`.
    pub(super) parameters: Vec<&'static str>,
    told_the_time: OnceLock<Option<Arc<Self>>>,
    unfolding: OnceLock<Option<Arc<Self>>>,
}

impl Script {
    /// A user's script, as it is.
    pub fn new(text: String) -> Arc<Self> {
        Self::with_parameters(text, Vec::new())
    }

    pub fn assemble(source: &'static str) -> Arc<Self> {
        let lists = source.lines().filter_map(|line| line.strip_prefix("local ")?.split_once("= unpack(ARGV"));
        let parameters = lists.flat_map(|(names, _)| names.split(',')).map(str::trim).collect();
        Self::with_parameters(bundle(source, Vec::new()), parameters)
    }

    /// `lua/batch.lua` with only these operations, which keeps its text short and its start quick.
    pub fn for_operations(operations: impl IntoIterator<Item = Operation>) -> &'static Arc<Self> {
        Self::for_set(operations.into_iter().fold(0, |set, operation| set | 1 << operation as usize))
    }

    /// For calls that seldom carry the text. Redis runs one script faster than several in turn.
    pub(super) fn for_all_operations() -> &'static Arc<Self> {
        Self::for_set((1 << OPERATIONS.len()) - 1)
    }

    /// `set` has a bit for each of `OPERATIONS`.
    fn for_set(set: usize) -> &'static Arc<Self> {
        static SCRIPTS: [OnceLock<Arc<Script>>; 1 << OPERATIONS.len()] = [const { OnceLock::new() }; _];
        SCRIPTS[set].get_or_init(|| {
            let wanted = (0..OPERATIONS.len()).filter(|index| set >> index & 1 == 1).map(|index| OPERATIONS[index]);
            Self::new(bundle(include_str!("../../lua/batch.lua"), wanted.collect()))
        })
    }

    /// For a server whose scripts may not call `TIME`: a form that takes the time, in microseconds, from one more
    /// argument. None for a script that does not use `lua/lib/clock.lua`.
    pub(super) fn told_the_time(&self) -> Option<&Arc<Self>> {
        let rewrite = || {
            let text = std::str::from_utf8(&self.text).ok().filter(|text| text.contains(LOADER))?;
            let text = text.contains(READ_CLOCK).then(|| text.replace(READ_CLOCK, "{0,told_time}"))?;
            Some(Self::new(format!("local told_time=table.remove(ARGV)\n{text}")))
        };
        self.told_the_time.get_or_init(rewrite).as_ref()
    }

    /// For a server that limits a request's arguments: a form that takes a folded call. None for a user's script.
    pub(super) fn unfolding(&self) -> Option<&Arc<Self>> {
        let rewrite = || {
            let text = std::str::from_utf8(&self.text).ok().filter(|text| text.contains(LOADER))?;
            Some(Self::new(format!("do\n{}end\n{text}", bundle(include_str!("../../lua/unfold.lua"), Vec::new()))))
        };
        self.unfolding.get_or_init(rewrite).as_ref()
    }

    fn with_parameters(text: String, parameters: Vec<&'static str>) -> Arc<Self> {
        Arc::new(Self {
            digest: hex::encode(Sha1::digest(&text)),
            text: text.into(),
            parameters,
            told_the_time: OnceLock::new(),
            unfolding: OnceLock::new(),
        })
    }
}

/// One text that holds `source`, `modules`, and every library that they require.
fn bundle(source: &str, mut modules: Vec<Module>) -> String {
    let is_missing = |(name, _): &&Module, modules: &[Module]| {
        let call = format!("require(\"{name}\")");
        let is_required = source.contains(&call) || modules.iter().any(|(_, source)| source.contains(&call));
        is_required && modules.iter().all(|(present, _)| present != name)
    };
    while let Some(library) = LIBRARIES.iter().chain(&OPERATIONS).find(|library| is_missing(library, &modules)) {
        modules.push(*library);
    }
    // Each run pays for what it builds. So libraries go by numbers, for which `loaded` is made with room, and one
    // function builds all modules.
    let (libraries, operations): (Vec<Module>, Vec<Module>) = modules.iter().partition(|it| LIBRARIES.contains(it));
    let mut loaded = "nil,".repeat(libraries.len());
    // Only an operation's place holds false, which spares each library a look at their names.
    let mut build = String::from("if loaded[name]==false then\n");
    for (name, source) in operations {
        loaded += &format!("{name}=false,");
        build += &format!("if name=='{name}' then\n{}end\n", without_comments(source));
    }
    build += &format!("end\n{}", search_among(&libraries, 1));
    let text =
        format!("local loaded={{{loaded}}}\n{LOADER}function build(name)\n{build}end\n{}", without_comments(source));
    let by_number = |text: String, ((name, _), number): (&Module, usize)| {
        text.replace(&format!("require(\"{name}\")"), &format!("require({number})"))
    };
    libraries.iter().zip(1..).fold(text, by_number)
}

/// Code that finds a library by halving, and runs it. They are numbered from `first`.
fn search_among(libraries: &[Module], first: usize) -> String {
    match libraries {
        [] => String::new(),
        [(_, source)] => without_comments(source),
        _ => {
            let (lower, upper) = libraries.split_at(libraries.len() / 2);
            let middle = first + lower.len();
            format!("if name<{middle} then\n{}else\n{}end\n", search_among(lower, first), search_among(upper, middle))
        }
    }
}

/// Redis hashes the text of every `EVAL`.
pub fn without_comments(source: &str) -> String {
    let lines = source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("--"));
    lines.flat_map(|line| [line, "\n"]).collect()
}
