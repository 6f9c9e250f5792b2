//! The one way in which values are read: a batch of keys at a time, without a script.
//!
//! Each key comes from the near cache (`copies`) or from plain commands (`fetch`). Such a read changes nothing,
//! so it can be made again. One that turns out to need a lease, or anything else that must be atomic, is left
//! for its pattern's script.

mod copies;
mod fetch;
mod judge;
mod mget;
mod query;
mod reading;

use std::sync::Arc;

use smallvec::SmallVec;

pub use query::Query;
pub use reading::{Reading, Recency};

use crate::metrics::Outcome;
use crate::near::Copy;
use crate::patterns::mtime::MtGet;
use crate::patterns::{Answer, buckets, memo};
use crate::resp::{Encode, Frame, Outbox, Protocol, Request};
use crate::stored::value::Shape;
use crate::stored::{Content, Guesses, Record, Value};

/// A key that keeps changing under plain commands is read by a script, which nothing can come between.
const MOST_TRIES: u8 = 3;

/// How far a read has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It is to be read, or read again.
    Unread,
    NeedsScript,
    /// All its keys have been found.
    Complete,
    /// Its one key holds this string, which goes to the client as Redis framed it.
    Found(Frame),
    /// Redis's own reply, or an error.
    Answered(Frame),
}

#[derive(Default)]
enum Source {
    #[default]
    Unread,
    Copy(Arc<Copy>),
    Redis(Box<Record>),
}

/// One key of a read.
#[derive(Default)]
struct Part {
    source: Source,
    /// Once it has been guessed or learned.
    shape: Option<Shape>,
    /// Whether the near cache holds it, even if that copy was not used.
    has_copy: bool,
}

impl Part {
    fn content(&self) -> Option<&Content> {
        match &self.source {
            Source::Unread => None,
            Source::Copy(copy) => Some(&copy.record.content),
            Source::Redis(record) => Some(&record.content),
        }
    }

    fn value(&self) -> Option<&Value> {
        if let Some(Content::Value(value)) = self.content() { Some(value) } else { None }
    }

    fn copy(&self) -> Option<&Copy> {
        if let Source::Copy(copy) = &self.source { Some(copy) } else { None }
    }

    fn is_unread(&self) -> bool {
        matches!(self.source, Source::Unread)
    }
}

/// One command that reads.
pub struct Read {
    pub request: Request,
    pub query: Query,
    /// The slot of all its keys, if they have one. On a back end that is not sharded, always 0.
    pub slot: Option<u16>,
    pub stage: Stage,
    parts: SmallVec<[Part; 1]>,
    tries: u8,
    /// False once copies have failed their proof, which they might go on doing.
    may_use_copies: bool,
}

impl Read {
    pub fn new(request: Request, query: Query, slot: Option<u16>) -> Self {
        let parts = match query.key_count(request.args()) {
            1 => [Part::default()].into(),
            count => std::iter::repeat_with(Part::default).take(count).collect(),
        };
        Self { request, query, slot, stage: Stage::Unread, parts, tries: 0, may_use_copies: true }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Complete | Stage::Found(_) | Stage::Answered(_))
    }

    /// Forgets what was read, but not how it is stored, nor that it needs a script.
    pub fn start_over(&mut self) {
        self.parts.iter_mut().for_each(|part| part.source = Source::Unread);
        if self.is_done() {
            self.stage = Stage::Unread;
        }
    }

    /// Takes the reply to its pattern's script, if nothing more is to be done. Otherwise the pattern must go on.
    pub fn complete_with(&mut self, reply: &Frame, guesses: &Guesses) -> bool {
        if matches!(self.query, Query::Modified { since, .. } if !since.needs_mtime()) {
            guesses.note_string((reply.kind() == b'$').then_some(reply.0.len()));
        }
        if reply.kind() == b'$' && self.query.is_answered_by_a_string() {
            self.stage = Stage::Found(reply.clone());
            return true;
        }
        let value = match self.query {
            Query::Modified { .. } if reply.kind() == b'*' => {
                let answer = Answer::new(reply.clone());
                match (answer.status() == b"needs", MtGet::value_in(answer)) {
                    (false, Ok(value)) => value,
                    _ => return false,
                }
            }
            _ => return false,
        };
        let record = Record::from(value.map_or(Content::Nothing, Content::Value));
        if !self.query.is_answered_by(&record.content) {
            return false;
        }
        self.parts[0].source = Source::Redis(Box::new(record));
        self.stage = Stage::Complete;
        true
    }

    /// Takes a string whose mtime is not wanted.
    fn take_string(&mut self, position: usize, string: Frame) {
        if self.query.is_answered_by_a_string() {
            self.stage = Stage::Found(string);
        } else {
            let record = Content::Value(Value::new(string.bytes(), None)).into();
            self.parts[position].source = Source::Redis(Box::new(record));
        }
    }

    pub fn is_from_copies(&self) -> bool {
        self.stage == Stage::Complete && self.parts.iter().all(|part| part.copy().is_some())
    }

    /// For a read that is done. Also gives how many bytes the client was spared.
    pub fn reply(&self, protocol: Protocol, out: &mut Outbox) -> (Outcome, usize) {
        let outcome = match (&self.stage, &self.query) {
            (Stage::Answered(reply), _) => {
                out.shared(&reply.0);
                match reply {
                    reply if reply.is_error() => Outcome::Error,
                    reply if reply.is_null() => Outcome::Missing,
                    _ => Outcome::Hit,
                }
            }
            (Stage::Found(string), Query::Memo) => memo::reply_hit(|out| out.shared(&string.0), protocol, out),
            (Stage::Found(string), _) => {
                out.shared(&string.0);
                Outcome::Modified
            }
            (_, Query::Modified { since, .. }) => return since.reply(self.parts[0].value(), protocol, out),
            (_, Query::Memo | Query::MemoMany(_)) => {
                if let Query::MemoMany(count) = self.query {
                    out.array(count);
                }
                for part in &self.parts {
                    let bytes = part.value().and_then(|value| value.bytes.as_ref());
                    memo::reply_hit(|out| out.shared_bulk(bytes.unwrap_or(&bytes::Bytes::new())), protocol, out);
                }
                Outcome::Hit
            }
            (_, Query::Buckets(span)) => {
                let contents = self.parts.iter().filter_map(Part::content);
                let found =
                    contents.filter_map(|content| if let Content::Bucket(it) = content { Some(it) } else { None });
                buckets::reply_hit(found, &span.range, out);
                Outcome::Hit
            }
            (_, Query::Get | Query::MultiGet | Query::Other) => self.reply_texts(protocol, out),
        };
        (outcome, 0)
    }

    fn reply_texts(&self, protocol: Protocol, out: &mut Outbox) -> Outcome {
        if matches!(self.query, Query::MultiGet) {
            out.array(self.parts.len());
        }
        let mut outcome = Outcome::Hit;
        for part in &self.parts {
            if let Some(Content::Text(text)) = part.content() {
                out.shared_bulk(text);
            } else {
                out.null(protocol);
                outcome = Outcome::Missing;
            }
        }
        outcome
    }

    /// Decides what comes next, once Redis has answered for each key that was asked for.
    fn conclude(&mut self) {
        if self.stage != Stage::Unread {
            return;
        }
        if self.parts.iter().filter_map(Part::content).any(|content| !self.query.is_answered_by(content)) {
            self.stage = Stage::NeedsScript;
        } else if self.parts.iter().any(Part::is_unread) {
            self.tries += 1;
            self.stage = if self.tries < MOST_TRIES { Stage::Unread } else { Stage::NeedsScript };
        } else {
            self.stage = Stage::Complete;
        }
    }
}
