//! What to do with a request, by its name.

use std::rc::Rc;
use std::sync::LazyLock;

use foldhash::HashMap;

use super::catalog::{SPECS, Spec};
use super::redis;
use crate::resp::{Args, parse_integer};
use crate::tenant::Tenant;
use crate::upkeep::{Effect, Upkeep};

const LONGEST_NAME: usize = 24;

/// A command that concerns the client's own connection, and so runs alone, in the server layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionCommand {
    Auth,
    Hello,
    Select,
    Reset,
    Quit,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Subscribe,
    Monitor,
    Block,
    Wait,
    Client,
    Info,
    Command,
    /// Changes what readers may see, with no notice to near caches.
    Distrust,
    /// Must get through while a script is running.
    Interrupt,
    /// A Cluster command that larder answers itself, under `--present-as cluster`.
    Presented,
    /// Leaves state on its connection for good.
    Stick,
    /// Takes its connection out of request-and-reply.
    Tunnel,
    /// The start of an HTTP request, which Redis hangs up on.
    Browser,
}

#[derive(Clone, Copy, Debug)]
pub enum Handling {
    Forward,
    /// Forwarded, unless its keys are under `--cache-prefix`.
    Get,
    /// Forwarded with what keeps its keys' tokens and mtimes true.
    Upkeep(Effect),
    /// Forwarded on a connection that nobody else is using, since it may stall or close it.
    Dedicated,
    Own(&'static Spec),
    /// The index of a `[[commands]]` entry.
    Custom(usize),
    Connection(ConnectionCommand),
}

/// Where a command's keys are. One is enough to route by: a Cluster itself checks the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    None,
    /// The first argument, and no other.
    Only,
    At(usize),
    /// After a count, which is at this position.
    Counted(usize),
    /// After the word `STREAMS`.
    Streams,
    /// Several, which may be in different slots.
    Spread,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Command {
    /// In lower case.
    pub name: &'static str,
    pub handling: Handling,
    pub keys: Keys,
    /// Whether it is known to change no key.
    pub only_reads: bool,
}

static TABLE: LazyLock<HashMap<&'static [u8], Command>> = LazyLock::new(|| {
    let is_read = |name| redis::READS.split_whitespace().any(|read| read == name);
    let theirs = redis::GROUPS.iter().flat_map(|&(handling, keys, names)| {
        names.split_whitespace().map(move |name| Command { name, handling, keys, only_reads: is_read(name) })
    });
    let ours = SPECS.iter().map(|spec| {
        let keys = match spec.key {
            0 => Keys::None,
            first if spec.has_counted_keys() => Keys::Counted(first - 1),
            only => Keys::At(only),
        };
        Command { name: spec.name, handling: Handling::Own(spec), keys, only_reads: !spec.writes }
    });
    theirs.chain(ours).map(|command| (command.name.as_bytes(), command)).collect()
});

/// Whether `INFO` with these sections includes larder's own.
pub fn is_about_larder(sections: Args<'_>) -> bool {
    (0..sections.len()).any(|index| ["larder", "all", "everything"].iter().any(|name| sections.is(index, name)))
}

pub fn is_reserved(name: &str) -> bool {
    Command::named(name.as_bytes()).is_some()
}

impl Command {
    /// One that is not in the table, and so may change anything.
    pub fn new(name: &'static str, handling: Handling, keys: Keys) -> Self {
        Self { name, handling, keys, only_reads: false }
    }

    pub fn named(name: &[u8]) -> Option<Self> {
        let mut lower = [0; LONGEST_NAME];
        let lower = lower.get_mut(..name.len())?;
        lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        TABLE.get(&*lower).copied()
    }

    /// None for a command that is neither Redis's nor larder's.
    pub(super) fn of(args: Args<'_>) -> Option<Self> {
        let command = Self::named(args.at(0)).or_else(|| Self::lookalike(args.at(0)))?;
        if command.keys == Keys::Only || matches!(command.handling, Handling::Own(_)) {
            return Some(command);
        }
        let sub = |names: &[&str]| names.iter().any(|name| reads_as(args.at(1), name));
        let handling = match (command.name, command.handling) {
            ("xread" | "xreadgroup", _) if stream_options(args).any(|(_, word)| reads_as(word, "BLOCK")) => {
                Handling::Connection(ConnectionCommand::Block)
            }
            ("acl", _) if sub(&["SETUSER", "DELUSER", "LOAD"]) => Handling::Connection(ConnectionCommand::Distrust),
            ("script" | "function", _) if sub(&["KILL", "STATS"]) => Handling::Connection(ConnectionCommand::Interrupt),
            ("script", _) if sub(&["DEBUG"]) && (reads_as(args.at(2), "YES") || reads_as(args.at(2), "SYNC")) => {
                Handling::Connection(ConnectionCommand::Tunnel)
            }
            ("himport", _) if sub(&["PREPARE"]) => Handling::Connection(ConnectionCommand::Stick),
            // The back end words the complaint, and aborts a transaction for it.
            (_, Handling::Connection(kind)) if !has_arity(kind, command.name, args.len()) => Handling::Dedicated,
            (_, Handling::Get) if args.len() < 2 => Handling::Forward,
            (_, handling) => handling,
        };
        Some(Self { handling, ..command })
    }

    /// Redis now and then takes `MULTI\0x` for `MULTI`, so the connection that ran it cannot be lent again.
    fn lookalike(name: &[u8]) -> Option<Self> {
        let stateful = matches!(Self::named(before_nul(name))?.handling, Handling::Connection(_));
        stateful.then_some(Self::new("unknown", Handling::Connection(ConnectionCommand::Stick), Keys::None))
    }

    /// What must be sent with this request, if anything.
    pub fn upkeep<'a>(&self, args: Args<'a>, tenant: impl FnOnce() -> Rc<Tenant>) -> Option<Upkeep<'a>> {
        let Handling::Upkeep(effect) = self.handling else { return None };
        Upkeep::of(effect, args, &tenant())
    }

    /// Whether it may change keys that it does not name.
    pub fn sweeps(&self) -> bool {
        matches!(self.name, "invalidate" | "outdate" | "flushall" | "flushdb")
    }

    /// The arguments that may name a key that it changes.
    pub fn written_keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (first, step, most) = match (self.name, self.handling, self.keys) {
            _ if self.only_reads => (0, 1, 0),
            ("leaserenew" | "leaseabort", ..) => (0, 1, 0),
            (_, Handling::Connection(kind), _) if kind != ConnectionCommand::Block => (0, 1, 0),
            (name, _, Keys::None) if name != "migrate" => (0, 1, 0),
            (_, Handling::Own(_), _) | (.., Keys::Only) => (1, 1, 1),
            (_, Handling::Forward, _) if self.is_script() => {
                (3, 1, parse_integer(args.at(2)).and_then(|count| count.try_into().ok()).unwrap_or(0))
            }
            ("mset" | "msetnx", ..) => (1, 2, usize::MAX),
            // Where the keys are not known, any argument may be one.
            _ => (1, 1, usize::MAX),
        };
        args.skip(first.min(args.len())).iter().step_by(step).take(most)
    }

    pub fn first_key<'a>(&self, args: Args<'a>) -> Option<&'a [u8]> {
        match self.keys {
            Keys::None => None,
            Keys::Only | Keys::Spread | Keys::Unknown => args.get(1),
            Keys::At(position) => args.get(position),
            Keys::Counted(position) => args.get(position + 1).filter(|_| parse_integer(args.at(position)) > Some(0)),
            Keys::Streams => args.get(stream_options(args).last()?.0 + 1),
        }
    }
}

/// Redis compares words as C strings: `BLOCK\0x` blocks.
fn before_nul(word: &[u8]) -> &[u8] {
    &word[..memchr::memchr(0, word).unwrap_or(word.len())]
}

fn reads_as(word: &[u8], name: &str) -> bool {
    before_nul(word).eq_ignore_ascii_case(name.as_bytes())
}

fn has_arity(kind: ConnectionCommand, name: &str, count: usize) -> bool {
    match kind {
        ConnectionCommand::Multi
        | ConnectionCommand::Discard
        | ConnectionCommand::Unwatch
        | ConnectionCommand::Reset
        | ConnectionCommand::Monitor => count == 1,
        ConnectionCommand::Select => count == 2,
        ConnectionCommand::Auth | ConnectionCommand::Watch | ConnectionCommand::Client => count >= 2,
        ConnectionCommand::Subscribe => count >= 2 || name.contains("unsub"),
        _ => true,
    }
}

/// The option words of `XREAD`, up to and including `STREAMS`. A group may itself be named `BLOCK`.
fn stream_options(args: Args<'_>) -> impl Iterator<Item = (usize, &[u8])> {
    let after = move |&position: &usize| match before_nul(args.at(position)).to_ascii_uppercase().as_slice() {
        b"STREAMS" | b"" => None,
        b"GROUP" => Some(position + 3),
        b"NOACK" => Some(position + 1),
        _ => Some(position + 2),
    };
    std::iter::successors(Some(1), after).map(move |position| (position, args.at(position)))
}
