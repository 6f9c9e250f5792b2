//! Writing one or several calls as a single request.

use std::sync::Arc;

use super::call::{Call, Ledger, random_number};
use super::folding;
use super::script::{Prelude, Script};
use crate::backend::layout::LEDGER;
use crate::resp::{Encode, Outbox};

/// How a request names its script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// `EVAL`, which `SCRIPT FLUSH` cannot make fail.
    Text,
    /// `EVALSHA`, which may get `NOSCRIPT`.
    Digest,
}

/// What a request depends on of the server that gets it.
#[derive(Clone, Copy, Default)]
pub struct Server {
    /// Whether keys of different slots cannot meet in one script.
    pub is_sharded: bool,
    pub most_arguments: Option<usize>,
    /// In microseconds, where a script may not ask.
    pub time: Option<i64>,
    /// These four are as `lua/lib/ledger.lua` describes them.
    pub verified_epoch: i64,
    pub run: u64,
    pub promotion: u64,
    pub grace_millis: u128,
}

/// One request: a script's call, or any number of operations that reach the ledger as the first does.
pub struct Invocation<'a> {
    pub script: &'a Arc<Script>,
    pub calls: &'a [&'a Call],
}

impl<'a> Invocation<'a> {
    pub fn of(calls: &'a [&'a Call]) -> Self {
        let script = match calls {
            [only] => only.script(),
            _ => Script::for_operations(calls.iter().filter_map(|call| call.operation())),
        };
        Self { script, calls }
    }

    pub fn slot(&self) -> u16 {
        self.calls.first().map_or(0, |call| call.slot())
    }

    /// `naming_of` is given the script's digest.
    pub fn encode(&self, mut server: Server, naming_of: impl FnOnce(&str) -> Naming, out: &mut Outbox) {
        if !self.script.is_own() {
            (server.time, server.most_arguments) = (None, None);
        }
        let Some(most_arguments) = server.most_arguments else { return self.write(server, naming_of, out) };
        let mut whole = Outbox::default();
        self.write(server, naming_of, &mut whole);
        folding::fold(whole, most_arguments, out);
    }

    fn write(&self, server: Server, naming_of: impl FnOnce(&str) -> Naming, out: &mut Outbox) {
        let ledger = self.calls.first().map_or(&Ledger::Unused, |call| call.ledger());
        let is_direct = matches!(ledger, Ledger::Here) || !server.is_sharded && matches!(ledger, Ledger::Wanted);
        let preamble = if matches!(ledger, Ledger::Unused) { 0 } else { 2 };
        let keys = self.calls.iter().map(|call| call.encoded().0.count()).sum::<usize>() + usize::from(is_direct);
        let arguments_of = |call: &&Call| call.encoded().1.count() + usize::from(call.operation().is_some());
        let arguments = preamble + self.calls.iter().map(arguments_of).sum::<usize>();
        out.array(3 + keys + arguments + usize::from(server.time.is_some()));

        let prelude = Prelude { is_told_the_time: server.time.is_some(), unfolds: server.most_arguments.is_some() };
        let text = self.script.text(prelude);
        match naming_of(&text.digest) {
            Naming::Text => {
                out.raw(b"$4\r\nEVAL\r\n");
                out.shared_bulk(&text.source);
            }
            Naming::Digest => {
                out.raw(b"$7\r\nEVALSHA\r\n");
                out.bulk(text.digest.as_bytes());
            }
        }
        out.bulk_number(keys as i64);
        self.calls.iter().for_each(|call| call.encoded().0.copy_to(out));
        match ledger {
            Ledger::Unused => {}
            Ledger::Snapshot(snapshot) => out.shared_bulk(snapshot),
            _ if !is_direct => out.bulk(b"s"),
            _ => {
                out.bulk(LEDGER);
                out.bulk_text(format_args!("-{}", server.verified_epoch));
            }
        }
        if preamble > 0 {
            let Server { run, promotion, grace_millis, .. } = server;
            out.bulk_text(format_args!("{run} {promotion} {} {grace_millis}", random_number()));
        }
        for call in self.calls {
            call.operation().into_iter().for_each(|operation| out.bulk(operation.name().as_bytes()));
            call.encoded().1.copy_to(out);
        }
        server.time.into_iter().for_each(|time| out.bulk_number(time));
    }
}
