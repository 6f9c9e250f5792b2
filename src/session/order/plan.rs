//! How the commands of one batch are sent, so that they run in order even if Redis has lost a script.
//!
//! The reads at the batch's end go as plain commands, since they can be made again. A read before a write
//! cannot, so it joins the script's call, which never leaves a read open. Neighbouring operations share one
//! call. If anything must follow a call, the whole goes in a transaction, within which no script can be lost.

use std::ops::Range;

/// Whether a command's call can carry its neighbours too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Own,
}

/// What a command is, as far as order goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// One of larder's reads, which can go as plain commands or as a call.
    Read(Sharing),
    Call(Sharing),
    /// One of Redis's own reads.
    Lookup,
    /// Any other of Redis's own commands.
    Write,
    /// It does its own sending.
    Alone,
}

impl Form {
    pub fn is_repeatable(self) -> bool {
        matches!(self, Self::Read(_) | Self::Lookup)
    }

    pub fn is_shared(self) -> bool {
        self.sharing() == Some(Sharing::Shared)
    }

    fn sharing(self) -> Option<Sharing> {
        if let Self::Read(sharing) | Self::Call(sharing) = self { Some(sharing) } else { None }
    }
}

/// What the back end and the user's rights allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Transactions,
    Pipelining,
    /// One request at a time, since any may be redirected.
    Redirection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrapping {
    None,
    /// All calls are of one script, and only reads are among them: either all run, or nothing has happened.
    Transaction,
    /// Each script's first call carries its text.
    TransactionWithText,
}

/// The next attempt. The commands that it leaves out wait for another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The first command runs by itself.
    Alone,
    Send {
        /// The positions of each request's commands.
        requests: Vec<Range<usize>>,
        wrapping: Wrapping,
        /// These follow as plain commands, and count only if all the requests ran.
        reads: Range<usize>,
    },
}

impl Plan {
    pub fn new(forms: &[Form], transport: Transport) -> Self {
        let end = forms.iter().position(|&form| form == Form::Alone).unwrap_or(forms.len());
        let ordered = forms[..end].iter().rposition(|form| !form.is_repeatable()).map_or(0, |last| last + 1);
        let mut requests = requests_of(&forms[..ordered]);
        let is_call = |request: &Range<usize>| forms[request.start].sharing().is_some();
        let first_call = requests.iter().position(is_call);
        if end == 0 || transport == Transport::Redirection && ordered > 0 && first_call != Some(0) {
            return Self::Alone;
        }
        let is_followed = first_call.is_some_and(|first| first + 1 < requests.len());
        let Some(first_call) = first_call.filter(|_| is_followed || transport == Transport::Redirection) else {
            return Self::Send { requests, wrapping: Wrapping::None, reads: ordered..end };
        };

        let guarded = &forms[requests[first_call].start..ordered];
        let needs_text = guarded.iter().any(|&form| form == Form::Write || form.sharing() == Some(Sharing::Own));
        // A write may wait one round trip for another. That costs less than sending the text each time.
        let is_lone_write = requests.iter().filter(|request| is_call(request)).count() == 1
            && guarded.iter().any(|form| matches!(form, Form::Call(_)));
        if transport != Transport::Transactions || is_lone_write {
            requests.truncate(first_call + 1);
            return Self::Send { requests, wrapping: Wrapping::None, reads: 0..0 };
        }
        let wrapping = if needs_text { Wrapping::TransactionWithText } else { Wrapping::Transaction };
        Self::Send { requests, wrapping, reads: ordered..end }
    }
}

fn requests_of(forms: &[Form]) -> Vec<Range<usize>> {
    let mut end = 0;
    let runs = forms.chunk_by(|one, next| one.is_shared() && next.is_shared());
    runs.map(|run| {
        end += run.len();
        end - run.len()..end
    })
    .collect()
}
