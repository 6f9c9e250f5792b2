//! A guarded key that was found absent, and the questions about it.

use std::time::Duration;

use bytes::Bytes;

use crate::backend::layout::Companion;
use crate::backend::{Call, Ledger, script};
use crate::leasing::caller::Caller;
use crate::loads::KeyId;
use crate::patterns::{Answer, Lookup, Question, Rule, Span, Terms, millis};

/// A guarded key that a read found absent.
#[derive(Clone)]
pub struct Miss {
    pub key: Bytes,
    pub guard: Duration,
}

/// What `guard.lua` is asked to do.
#[derive(Clone, Copy)]
pub(super) enum Action {
    Claim { reader: u64 },
    Look { reader: u64 },
    Wait,
}

impl Miss {
    fn call_for(&self, action: Action) -> Call {
        let (action, reader) = match action {
            Action::Claim { reader } => ("claim", reader),
            Action::Look { reader } => ("look", reader),
            Action::Wait => ("wait", 0),
        };
        let mut call = Call::on(script!("guard"), &self.key, &[Companion::Guard], Ledger::Unused);
        call.text("action", action).text("reader", format!("{reader:x}")).number("guard", millis(self.guard));
        call
    }

    pub(super) async fn ask(&self, caller: &Caller, action: Action) -> Option<Answer> {
        Answer::new(caller.run(self.call_for(action)).await).ok()
    }

    pub(super) fn id(&self, caller: &Caller) -> KeyId {
        caller.tenant.services.process.marks.id_of(caller.tenant.identity().database, &self.key)
    }
}

impl Lookup for Miss {
    fn name(&self) -> &Bytes {
        &self.key
    }

    fn rule(&self) -> Option<Rule> {
        None
    }

    fn lease(&self) -> Duration {
        self.guard
    }

    fn question(&self) -> Question {
        Question { channel: Companion::Guard, span: Span::KEY, detail: 0 }
    }

    fn call(&self, _: Terms) -> Call {
        self.call_for(Action::Wait)
    }
}
