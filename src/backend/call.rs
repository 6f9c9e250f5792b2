//! Calls of scripts: building one, and sending one or several as a single request.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::layout::{self, Companion, LEDGER};
use super::{Expect, Link, Operation, Pool, Script, folding};
use crate::resp::{Encode, Frame, Outbox, parse_integer};

/// How a script that uses `lua/lib/ledger.lua` reaches the ledger.
#[derive(Clone, Debug, Default)]
pub enum Ledger {
    #[default]
    Unused,
    /// Directly, except on a Cluster, where the script asks for a snapshot if it needs one.
    Wanted,
    Snapshot(Bytes),
    /// A snapshot taken before a transaction, which cannot ask for another.
    TransactionSnapshot(Bytes),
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

/// What a shared call must know of an operation, to answer others by it.
#[derive(Clone)]
pub enum Intent {
    /// An `Operation::MtSet` of this value.
    Store(Bytes),
    /// An `Operation::MemoGet`.
    Look(LookTerms),
    Other,
}

/// The arguments that a look's reply depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LookTerms {
    pub lease_millis: i64,
    pub horizon_millis: i64,
    pub loads: bool,
}

/// How a request names its script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// `EVAL`, which `SCRIPT FLUSH` cannot make fail.
    Text,
    /// `EVALSHA`, which may get `NOSCRIPT`.
    Digest,
}

#[derive(Clone, Default, PartialEq)]
struct Encoded {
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
    fn size(&self) -> usize {
        self.bytes.len() + self.large.iter().map(|(_, bytes)| bytes.len()).sum::<usize>()
    }

    fn copy_to(&self, out: &mut impl Encode) {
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
    pub slot: u16,
    pub ledger: Ledger,
    /// Tags whose stamps the script is sure to need, packed.
    pub tags: Bytes,
    pub intent: Intent,
    /// False for a script that must have no side effects.
    pub may_start_ledger: bool,
    keys: Encoded,
    args: Encoded,
    /// How many times it runs its operation, each with keys and arguments of its own.
    operations: usize,
}

impl Call {
    pub fn new(code: impl Into<Code>, slot: u16, ledger: Ledger) -> Self {
        let keys = Encoded { bytes: Vec::with_capacity(192), ..Encoded::default() };
        Self {
            code: code.into(),
            slot,
            ledger,
            tags: Bytes::new(),
            intent: Intent::Other,
            may_start_ledger: true,
            keys,
            args: Encoded::default(),
            operations: 1,
        }
    }

    /// A call whose keys are `key` and some of its companions.
    pub fn on(code: impl Into<Code>, key: &[u8], companions: &[Companion], ledger: Ledger) -> Self {
        let mut call = Self::new(code, layout::slot_of(key), ledger);
        call.key_in_slot(key, call.slot, companions);
        call
    }

    /// Adds another key and its companions.
    pub fn key_with(&mut self, key: &[u8], companions: &[Companion]) {
        self.key_in_slot(key, layout::slot_of(key), companions);
    }

    fn key_in_slot(&mut self, key: &[u8], slot: u16, companions: &[Companion]) {
        self.key(key);
        for &kind in companions {
            self.keys.count += 1;
            layout::write_companion(kind, key, slot, &mut self.keys);
        }
    }

    pub fn on_ledger(code: impl Into<Code>) -> Self {
        Self::new(code, layout::slot_of(LEDGER), Ledger::Here)
    }

    /// Another script's call on the same keys.
    pub fn same_keys(&self, script: Arc<Script>) -> Self {
        Self { keys: self.keys.clone(), ..Self::new(script, self.slot, Ledger::Unused) }
    }

    pub fn with_snapshot(&self, snapshot: Bytes) -> Self {
        Self { ledger: Ledger::Snapshot(snapshot), ..self.clone() }
    }

    /// A call to `add_read`s to, for a server that is not sharded.
    pub(super) fn for_reads() -> Self {
        Self { operations: 0, ..Self::new(Operation::Read, 0, Ledger::Wanted) }
    }

    pub(super) fn add_read(&mut self, key: &[u8]) {
        self.operations += 1;
        self.key(key);
    }

    pub(super) fn size(&self) -> usize {
        self.keys.size() + self.args.size()
    }

    pub fn has_arguments_of(&self, other: &Self) -> bool {
        self.args == other.args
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

    pub fn number(&mut self, name: &str, number: i64) -> &mut Self {
        self.text(name, itoa::Buffer::new().format(number))
    }

    pub fn flag(&mut self, name: &str, on: bool) -> &mut Self {
        self.text(name, if on { "1" } else { "0" })
    }

    pub fn random(&mut self, name: &str) -> &mut Self {
        self.number(name, random_number())
    }

    /// One of any number of arguments that follow the named ones.
    pub fn unnamed(&mut self, value: &Bytes) -> &mut Self {
        self.next_argument(None).shared_bulk(value);
        self
    }

    fn next_argument(&mut self, name: Option<&str>) -> &mut Encoded {
        debug_assert_eq!(self.parameters().get(self.args.count).copied(), name);
        if self.args.count == 0 {
            self.args.bytes.reserve(512);
        }
        self.args.count += 1;
        &mut self.args
    }

    fn parameters(&self) -> &[&str] {
        match &self.code {
            Code::Script(script) => &script.parameters,
            Code::Operation(operation) => operation.parameters(),
        }
    }
}

/// Fifteen digits are exact in Lua.
fn random_number() -> i64 {
    fastrand::i64(10i64.pow(14)..10i64.pow(15))
}

/// One request: a script's call, or any number of operations that reach the ledger in the same way.
pub struct Invocation<'a> {
    pub script: &'a Arc<Script>,
    pub calls: &'a [&'a Call],
}

impl Invocation<'_> {
    /// `sharded` says that keys of different slots cannot meet in one script.
    pub fn encode(&self, link: &Link, sharded: bool, naming: Naming, out: &mut Outbox) {
        let told = link.backend.clock_for_scripts().and_then(|time| Some((self.script.told_the_time()?, time)));
        let script = told.map_or(self.script, |(script, _)| script);
        let time = told.map(|(_, time)| time);
        if let Some(most_arguments) = link.backend.abilities().most_arguments
            && let Some(script) = script.unfolding()
        {
            let mut whole = Outbox::default();
            Invocation { script, ..*self }.write(link, sharded, naming, time, &mut whole);
            return folding::fold(whole, most_arguments, out);
        }
        Invocation { script, ..*self }.write(link, sharded, naming, time, out);
    }

    fn write(&self, link: &Link, sharded: bool, naming: Naming, time: Option<i64>, out: &mut Outbox) {
        let ledger = self.calls.first().map_or(&Ledger::Unused, |call| &call.ledger);
        let direct = matches!(ledger, Ledger::Here) || !sharded && matches!(ledger, Ledger::Wanted);
        let preamble = if matches!(ledger, Ledger::Unused) { 0 } else { 2 };
        let keys = self.calls.iter().map(|call| call.keys.count).sum::<usize>() + usize::from(direct);
        let args: usize = self.series().map(argument_count).sum();
        out.array(3 + keys + preamble + args + usize::from(time.is_some()));
        match naming {
            Naming::Text => {
                out.raw(b"$4\r\nEVAL\r\n");
                out.shared_bulk(&self.script.text);
            }
            Naming::Digest => {
                out.raw(b"$7\r\nEVALSHA\r\n");
                out.bulk(self.script.digest.as_bytes());
            }
        }
        out.bulk_number(keys as i64);
        self.calls.iter().for_each(|call| call.keys.copy_to(out));
        if direct {
            out.bulk(LEDGER);
        }
        if preamble > 0 {
            out.bulk_number(random_number());
            match ledger {
                _ if direct => {
                    let epoch = link.verified_epoch.get().unwrap_or(0);
                    out.bulk_text(format_args!("r{} {} {epoch}", link.facts.run, link.facts.promotion));
                }
                Ledger::Snapshot(snapshot) => out.bulk(&[b"s", &snapshot[..]].concat()),
                Ledger::TransactionSnapshot(snapshot) => out.bulk(&[b"t", &snapshot[..]].concat()),
                _ => out.bulk(b"?"),
            }
        }
        self.series().for_each(|series| write_arguments(series, out));
        if let Some(time) = time {
            out.bulk_number(time);
        }
    }

    /// Neighbouring calls of one operation, which name it once.
    fn series(&self) -> impl Iterator<Item = &[&Call]> {
        self.calls.chunk_by(|one, next| one.operation() == next.operation())
    }
}

fn argument_count(series: &[&Call]) -> usize {
    let heading = if series[0].operation().is_some() { 2 } else { 0 };
    heading + series.iter().map(|call| call.args.count).sum::<usize>()
}

fn write_arguments(series: &[&Call], out: &mut Outbox) {
    if let Some(operation) = series[0].operation() {
        out.bulk(operation.name().as_bytes());
        out.bulk_number(series.iter().map(|call| call.operations as i64).sum());
    }
    series.iter().for_each(|call| call.args.copy_to(out));
}

impl Call {
    /// Writes it as a request of its own.
    pub fn encode(&self, link: &Link, sharded: bool, naming: Naming, out: &mut Outbox) {
        Invocation { script: self.script(), calls: &[self] }.encode(link, sharded, naming, out);
    }
}

impl Pool {
    /// Runs a script. Nothing that depends on it may be sent until it is done: after `NOSCRIPT` it is sent again.
    pub async fn run(self: &Rc<Self>, call: &Call) -> Frame {
        self.invoke(&Invocation { script: call.script(), calls: &[call] }).await
    }

    /// Like `run`, for operations of one slot.
    pub async fn invoke(self: &Rc<Self>, invocation: &Invocation<'_>) -> Frame {
        let slot = invocation.calls.first().map_or(0, |call| call.slot);
        let ask = |is_lost: bool| {
            self.ask_with(slot, move |link, out| {
                let naming = if is_lost { Naming::Text } else { link.naming_of(invocation.script) };
                invocation.encode(link, self.router.is_sharded(), naming, out);
            })
        };
        let reply = ask(false).await;
        if reply.is_error_with("NOSCRIPT") { ask(true).await } else { reply }
    }

    /// Runs a script on a link that nobody else is using. One with large arguments would hold others up, and
    /// Redis may hang up on it.
    pub async fn run_dedicated(self: &Rc<Self>, call: &Call) -> Frame {
        let attempt = |node, asking| async move {
            let link = self.borrow(&node).await?;
            link.allow_import(asking);
            link.write(|out| call.encode(&link, self.router.is_sharded(), Naming::Text, out));
            let reply = link.expect(Expect::Replies(1)).frame().await;
            self.give_back(link);
            Ok(reply)
        };
        self.router.follow(call.slot, attempt).await
    }
}
