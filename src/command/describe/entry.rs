//! One of larder's commands, in the shapes that `COMMAND` replies with.

use super::syntax;
use crate::command::catalog::{FIRST_VERSION, Spec};
use crate::config::CustomCommand;
use crate::patterns::memoget;
use crate::resp::{Args, Encode, Frame, Protocol};

pub struct Entry {
    pub name: String,
    arity: i64,
    first_key: usize,
    /// The argument before the first key says how many there are.
    has_counted_keys: bool,
    /// Whether clients are told of that.
    shows_key_count: bool,
    keys: usize,
    /// The "key" is only there for a client to route by.
    has_false_key: bool,
    writes: bool,
    summary: String,
    since: &'static str,
    syntax: String,
}

impl Entry {
    pub fn built_in(spec: &Spec) -> Self {
        Self {
            name: spec.name.into(),
            arity: spec.arity,
            first_key: spec.key,
            has_counted_keys: spec.has_counted_keys(),
            shows_key_count: spec.has_counted_keys(),
            keys: usize::from(spec.key > 0),
            has_false_key: false,
            writes: spec.writes,
            summary: spec.summary.into(),
            since: spec.since,
            syntax: spec.syntax.into(),
        }
    }

    pub fn custom(command: &CustomCommand) -> Self {
        Self {
            name: command.name.to_ascii_lowercase(),
            arity: -(command.keys as i64) - 1,
            first_key: usize::from(command.keys > 0),
            has_counted_keys: false,
            shows_key_count: false,
            keys: command.keys,
            has_false_key: false,
            writes: true,
            summary: command.summary.clone().unwrap_or_else(|| "A script from larder's configuration".into()),
            since: FIRST_VERSION,
            syntax: "key ".repeat(command.keys) + "[arg]...",
        }
    }

    /// Clients in cluster mode send a command only if it has keys, and all are in one slot. So the first argument
    /// stands in for a key where there is none, and the first of counted keys for them all.
    pub fn routable(self) -> Self {
        if self.keys == 0 && self.arity.abs() > 1 {
            Self { first_key: 1, keys: 1, has_false_key: true, ..self }
        } else {
            Self { shows_key_count: false, ..self }
        }
    }

    pub fn categories(&self) -> [&'static str; 3] {
        [if self.writes { "@write" } else { "@read" }, "@slow", "@scripting"]
    }

    fn key_flags(&self) -> &'static [&'static str] {
        match (self.has_false_key, self.writes) {
            (true, _) => &["not_key"],
            (_, true) => &["RW", "update"],
            (_, false) => &["RW", "access"],
        }
    }

    /// At most `fields` of the ten that Redis 7 gives.
    pub fn write_info(&self, fields: usize, protocol: Protocol, out: &mut Vec<u8>) {
        out.array(if fields < 10 { 7 } else { 10 });
        out.bulk(self.name.as_bytes());
        out.integer(self.arity);
        let mut flags = vec![if self.writes { "write" } else { "readonly" }, "noscript"];
        flags.extend(self.shows_key_count.then_some("movablekeys"));
        write_words(&flags, protocol, out);
        let last_key = (self.first_key + self.keys).saturating_sub(1);
        let positions = if self.shows_key_count { [0; 3] } else { [self.first_key, last_key, self.keys.min(1)] };
        positions.into_iter().for_each(|number| out.integer(number as i64));
        write_words(&self.categories(), protocol, out);
        if fields >= 10 {
            out.set(0, protocol);
            self.write_key_specs(protocol, out);
            out.set(0, protocol);
        }
    }

    fn write_key_specs(&self, protocol: Protocol, out: &mut Vec<u8>) {
        out.set(self.keys.min(1), protocol);
        if self.keys == 0 {
            return;
        }
        out.map(3, protocol);
        out.bulk(b"flags");
        write_words(self.key_flags(), protocol, out);
        let (begin, kind, details) = if self.shows_key_count {
            (self.first_key - 1, "keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])
        } else {
            (self.first_key, "range", [("lastkey", self.keys - 1), ("keystep", 1), ("limit", 0)])
        };
        let searches = [("begin_search", "index", &[("index", begin)][..]), ("find_keys", kind, &details)];
        for (step, kind, details) in searches {
            out.bulk(step.as_bytes());
            out.map(2, protocol);
            ["type", kind, "spec"].iter().for_each(|word| out.bulk(word.as_bytes()));
            out.map(details.len(), protocol);
            for (name, number) in details {
                out.bulk(name.as_bytes());
                out.integer(*number as i64);
            }
        }
    }

    pub fn write_docs(&self, protocol: Protocol, out: &mut Vec<u8>) {
        out.bulk(self.name.as_bytes());
        out.map(4, protocol);
        ["summary", &self.summary, "since", self.since, "group", "larder", "arguments"]
            .iter()
            .for_each(|word| out.bulk(word.as_bytes()));
        syntax::write_arguments(&self.syntax, protocol, out);
    }

    /// `args` is a whole request for this command.
    pub fn write_keys(
        &self,
        args: Args<'_>,
        with_flags: bool,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) -> Result<(), Frame> {
        let count = args.len() as i64;
        if self.keys == 0 || self.has_false_key {
            return Err(Frame::from_error("ERR The command has no key arguments"));
        } else if count < self.arity.abs() || self.arity > 0 && count > self.arity || args.len() <= self.first_key {
            return Err(Frame::from_error("ERR Invalid number of arguments specified for command"));
        }
        let keys = if self.has_counted_keys { memoget::parse_many(args)?.0.len() } else { self.keys };
        out.array(keys);
        for key in args.skip(self.first_key).iter().take(keys) {
            if with_flags {
                out.array(2);
            }
            out.bulk(key);
            if with_flags {
                write_words(self.key_flags(), protocol, out);
            }
        }
        Ok(())
    }
}

pub fn write_words(words: &[&str], protocol: Protocol, out: &mut Vec<u8>) {
    out.set(words.len(), protocol);
    words.iter().for_each(|word| out.simple(word.as_bytes()));
}
