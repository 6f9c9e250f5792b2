//! One script's or operation's keys and arguments.

use std::sync::Arc;

use bytes::Bytes;

use super::script::{Operation, Script};
use crate::backend::layout::{self, Companion};
use crate::resp::{Encode, parse_integer};

/// How a script that uses `lua/lib/ledger.lua` reaches the ledger.
#[derive(Clone, Debug, Default)]
pub enum Ledger {
    #[default]
    Unused,
    /// Directly, except on a Cluster, where the script asks for a snapshot if it needs one.
    Wanted,
    /// As the script's first argument spells it.
    Snapshot(Bytes),
    /// The script runs in the ledger's slot.
    Here,
}

/// What a call runs.
#[derive(Clone)]
pub enum Code {
    Script(Arc<Script>),
    Operation(Operation),
}

impl From<Arc<Script>> for Code {
    fn from(script: Arc<Script>) -> Self {
        Self::Script(script)
    }
}

impl From<Operation> for Code {
    fn from(operation: Operation) -> Self {
        Self::Operation(operation)
    }
}

#[derive(Clone, Default)]
pub(super) struct Encoded {
    count: usize,
    bytes: Vec<u8>,
    /// Large values stay where they are: each belongs at its offset in `bytes`.
    large: Vec<(usize, Bytes)>,
}

impl Encode for Encoded {
    fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn shared(&mut self, bytes: &Bytes) {
        if bytes.len() < 4096 { self.raw(bytes) } else { self.large.push((self.bytes.len(), bytes.clone())) }
    }
}

impl Encoded {
    fn with_capacity(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), ..Self::default() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn size(&self) -> usize {
        self.bytes.len() + self.large.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
    }

    pub fn copy_to(&self, out: &mut impl Encode) {
        let mut copied = 0;
        for (offset, bytes) in &self.large {
            out.raw(&self.bytes[copied..*offset]);
            out.shared(bytes);
            copied = *offset;
        }
        out.raw(&self.bytes[copied..]);
    }
}

/// Arguments are added under the names that the script gives them. Debug builds check that they agree.
#[derive(Clone)]
pub struct Call {
    code: Code,
    slot: u16,
    ledger: Ledger,
    /// Tags whose stamps the script is sure to need, packed.
    tags: Bytes,
    may_lease: bool,
    keys: Encoded,
    args: Encoded,
}

impl Call {
    pub fn new(code: impl Into<Code>, slot: u16, ledger: Ledger) -> Self {
        let (keys, args) = (Encoded::with_capacity(256), Encoded::with_capacity(512));
        Self { code: code.into(), slot, ledger, tags: Bytes::new(), may_lease: false, keys, args }
    }

    /// A call whose keys are `key` and some of its companions.
    pub fn on(code: impl Into<Code>, key: &[u8], companions: &[Companion], ledger: Ledger) -> Self {
        let mut call = Self::new(code, layout::slot_of(key), ledger);
        call.key(key).keys.count += companions.len();
        companions.iter().for_each(|&kind| layout::write_companion(kind, key, call.slot, &mut call.keys));
        call
    }

    pub fn on_ledger(code: impl Into<Code>) -> Self {
        Self::new(code, layout::LEDGER_SLOT, Ledger::Here)
    }

    /// Another script's call on the same keys.
    pub fn same_keys(&self, script: Arc<Script>) -> Self {
        Self { keys: self.keys.clone(), ..Self::new(script, self.slot, Ledger::Unused) }
    }

    pub fn with_snapshot(&self, snapshot: Bytes) -> Self {
        Self { ledger: Ledger::Snapshot(snapshot), ..self.clone() }
    }

    pub fn slot(&self) -> u16 {
        self.slot
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn needed_tags(&self) -> &Bytes {
        &self.tags
    }

    /// Whether its reply may hold a token.
    pub fn may_lease(&self) -> bool {
        self.may_lease
    }

    pub fn size(&self) -> usize {
        self.keys.size() + self.args.size()
    }

    /// All its keys, as they are sent.
    pub fn key_list(&self) -> &[u8] {
        &self.keys.bytes
    }

    /// The key or series that the call is about.
    pub fn subject(&self) -> &[u8] {
        let encoded = self.keys.bytes.strip_prefix(b"$").unwrap_or_default();
        let mut parts = encoded.splitn(2, |&byte| byte == b'\n');
        let length = parts.next().and_then(|line| parse_integer(line.trim_ascii_end())).unwrap_or(0);
        parts.next().and_then(|rest| rest.get(..length as usize)).unwrap_or_default()
    }

    /// None for a script of its own, which cannot share a request.
    pub fn operation(&self) -> Option<Operation> {
        match self.code {
            Code::Operation(operation) => Some(operation),
            Code::Script(_) => None,
        }
    }

    pub fn script(&self) -> &Arc<Script> {
        match &self.code {
            Code::Script(script) => script,
            Code::Operation(operation) => Script::for_operations([*operation]),
        }
    }

    pub(super) fn encoded(&self) -> (&Encoded, &Encoded) {
        (&self.keys, &self.args)
    }

    pub fn key(&mut self, key: &[u8]) -> &mut Self {
        self.keys.count += 1;
        self.keys.bulk(key);
        self
    }

    pub fn text(&mut self, name: &str, text: impl AsRef<[u8]>) -> &mut Self {
        self.next_argument(Some(name)).bulk(text.as_ref());
        self
    }

    /// Like `text`, without a copy if it is large.
    pub fn value(&mut self, name: &str, value: &Bytes) -> &mut Self {
        self.next_argument(Some(name)).shared_bulk(value);
        self
    }

    /// The tags of what it stores.
    pub fn tags(&mut self, tags: &Bytes) -> &mut Self {
        self.tags = tags.clone();
        self.value("tags", tags)
    }

    /// The length of the lease that it asks for, in milliseconds. 0 asks for none.
    pub fn lease(&mut self, length: i64) -> &mut Self {
        self.may_lease = length > 0;
        self.number("length", length)
    }

    pub fn number(&mut self, name: &str, number: i64) -> &mut Self {
        self.text(name, itoa::Buffer::new().format(number))
    }

    /// A number, or nothing.
    pub fn optional(&mut self, name: &str, number: Option<i64>) -> &mut Self {
        match number {
            Some(number) => self.number(name, number),
            None => self.text(name, ""),
        }
    }

    pub fn flag(&mut self, name: &str, on: bool) -> &mut Self {
        self.text(name, if on { "1" } else { "0" })
    }

    /// One of any number of arguments that follow the named ones.
    pub fn unnamed(&mut self, value: &Bytes) -> &mut Self {
        self.next_argument(None).shared_bulk(value);
        self
    }

    fn next_argument(&mut self, name: Option<&str>) -> &mut Encoded {
        debug_assert_eq!(self.parameter(self.args.count), name);
        self.args.count += 1;
        &mut self.args
    }

    fn parameter(&self, position: usize) -> Option<&str> {
        match &self.code {
            Code::Script(script) => script.parameters().nth(position),
            Code::Operation(operation) => operation.parameters().nth(position),
        }
    }
}

/// Fifteen digits are exact in Lua.
pub fn random_number() -> i64 {
    fastrand::i64(10i64.pow(14)..10i64.pow(15))
}
