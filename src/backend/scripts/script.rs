//! Lua scripts. Redis has no `require`, so a script is sent behind the definitions of `lua/lib/` that it names.

use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use foldhash::HashSet;
use sha1::{Digest, Sha1};

macro_rules! lua {
    ($name:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $name, ".lua"))
    };
}

/// A script of `lua/`.
macro_rules! script {
    ($name:literal) => {{
        static SCRIPT: std::sync::LazyLock<std::sync::Arc<$crate::backend::Script>> = std::sync::LazyLock::new(|| {
            $crate::backend::Script::own(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $name, ".lua")))
        });
        SCRIPT.clone()
    }};
}
pub(crate) use script;

/// A definition may use only those before it.
const LIBRARY: [&str; 9] = [
    lua!("lib/lists"),
    lua!("lib/server"),
    lua!("lib/ledger"),
    lua!("lib/tags"),
    lua!("lib/entry"),
    lua!("lib/mtime"),
    lua!("lib/lease"),
    lua!("lib/store"),
    lua!("lib/series"),
];

/// In the order of `Operation`.
const OPERATIONS: [(&str, &str); 6] = [
    ("read", lua!("operations/read")),
    ("read_timed", lua!("operations/read_timed")),
    ("memoget", lua!("operations/memoget")),
    ("memoset", lua!("operations/memoset")),
    ("mtset", lua!("operations/mtset")),
    ("invalidate", lua!("operations/invalidate")),
];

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
    pub(super) fn parameters(self) -> impl Iterator<Item = &'static str> {
        parameters_of(OPERATIONS[self as usize].1).skip(1)
    }
}

/// What a server lacks, which takes a prelude to a script to make up for.
#[derive(Clone, Copy, Default)]
pub(super) struct Prelude {
    /// The time, in microseconds, comes as one more argument.
    pub is_told_the_time: bool,
    /// The call is folded: see `folding`.
    pub unfolds: bool,
}

/// A script as it is sent.
pub(super) struct Text {
    pub source: Bytes,
    pub digest: String,
}

pub struct Script {
    body: String,
    /// False for a user's script, which is sent as it is.
    is_own: bool,
    /// One for each prelude.
    texts: [OnceLock<Text>; 4],
}

impl Script {
    pub fn of_user(source: String) -> Arc<Self> {
        Arc::new(Self { body: source, is_own: false, texts: Default::default() })
    }

    pub fn own(source: &str) -> Arc<Self> {
        Arc::new(Self { body: with_library(source), is_own: true, texts: Default::default() })
    }

    /// `lua/batch.lua` for these operations. Each run pays for what it defines, so one kind has a script to itself.
    pub fn for_operations(operations: impl IntoIterator<Item = Operation>) -> &'static Arc<Self> {
        fn batch(operations: &[(&str, &str)]) -> Arc<Script> {
            let sources: String = operations.iter().map(|(_, source)| *source).collect();
            Script::own(&format!("local operations = {{}}\n{sources}{}", lua!("batch")))
        }
        static ALONE: [OnceLock<Arc<Script>>; OPERATIONS.len()] = [const { OnceLock::new() }; _];
        static MIXED: LazyLock<Arc<Script>> = LazyLock::new(|| batch(&OPERATIONS));
        let mut operations = operations.into_iter().map(|operation| operation as usize);
        match operations.next() {
            Some(first) if operations.all(|other| other == first) => {
                ALONE[first].get_or_init(|| batch(&OPERATIONS[first..=first]))
            }
            _ => &MIXED,
        }
    }

    pub fn is_own(&self) -> bool {
        self.is_own
    }

    pub(super) fn parameters(&self) -> impl Iterator<Item = &str> {
        parameters_of(&self.body).filter(|_| self.is_own)
    }

    pub(super) fn text(&self, prelude: Prelude) -> &Text {
        self.texts[usize::from(prelude.is_told_the_time) + 2 * usize::from(prelude.unfolds)].get_or_init(|| {
            let unfolding =
                if prelude.unfolds { format!("do\n{}end\n", with_library(lua!("unfold"))) } else { "".into() };
            let time = match (self.is_own, prelude.is_told_the_time) {
                (false, _) => "",
                (true, false) => "local told_time\n",
                (true, true) => "local told_time = table.remove(ARGV)\n",
            };
            let source = format!("{unfolding}{time}{}", self.body);
            Text { digest: hex::encode(Sha1::digest(&source)), source: source.into() }
        })
    }
}

fn parameters_of(source: &str) -> impl Iterator<Item = &str> {
    let list = source.split_once("function run(").and_then(|(_, rest)| rest.split_once(')'));
    list.into_iter().flat_map(|(list, _)| list.split(',')).map(str::trim)
}

/// The library's top-level definitions, each with its name.
fn definitions() -> impl DoubleEndedIterator<Item = (&'static str, String)> {
    let sources = LIBRARY.into_iter().flat_map(|file| file.split("\nlocal ").skip(1).collect::<Vec<_>>());
    sources.map(|source| {
        let name = words(source).find(|&word| word != "function").unwrap_or_default();
        (name, without_comments(&format!("local {source}")))
    })
}

fn with_library(source: &str) -> String {
    let mut text = without_comments(source);
    let mut named: HashSet<String> = words(&text).map(str::to_owned).collect();
    for (name, definition) in definitions().rev() {
        if named.contains(name) {
            named.extend(words(&definition).map(str::to_owned));
            text.insert_str(0, &definition);
        }
    }
    text
}

fn words(source: &str) -> impl Iterator<Item = &str> {
    source.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// Redis hashes the text of every `EVAL`.
pub fn without_comments(source: &str) -> String {
    let lines = source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("--"));
    lines.flat_map(|line| [line, "\n"]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_definition_uses_a_later_one() {
        let mut later = Vec::new();
        for (name, definition) in definitions().rev() {
            assert_eq!(words(&definition).find(|word| later.contains(word)), None, "in {name}");
            later.push(name);
        }
    }

    #[test]
    fn a_script_gets_what_it_names_and_what_that_names() {
        let text = with_library("return now_millis()");
        let defined: Vec<_> = definitions().filter(|(_, definition)| text.contains(definition)).collect();
        assert_eq!(
            defined.iter().map(|(name, _)| *name).collect::<Vec<_>>(),
            ["time_of_call", "now_micros", "now_millis"]
        );
    }
}
