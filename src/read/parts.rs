//! One command that reads, and what has been found for each of its keys.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::query::Query;
use crate::metrics::Outcome;
use crate::near::CachedEntry;
use crate::patterns::buckets;
use crate::resp::{Encode, Frame, Outbox, Protocol, Request};
use crate::stored::value::Shape;
use crate::stored::{Content, Labels, Record, Value};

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
    /// Redis's own reply, or a script's error.
    Answered(Frame),
}

#[derive(Default)]
pub(super) enum Source {
    #[default]
    Unread,
    Cached(Arc<CachedEntry>),
    Redis(Box<Record>),
    /// Only a script can tell.
    Script,
}

/// One key of a read.
#[derive(Default)]
pub(super) struct Part {
    pub source: Source,
    /// Once it has been guessed or learned.
    pub shape: Option<Shape>,
    /// Whether the near cache holds it, even if that copy was not used.
    pub has_copy: bool,
    /// What its rule demands of it.
    required: Option<Rc<Labels>>,
}

impl Part {
    fn record(&self) -> Option<&Record> {
        match &self.source {
            Source::Unread | Source::Script => None,
            Source::Cached(copy) => Some(&copy.record),
            Source::Redis(record) => Some(record),
        }
    }

    pub fn content(&self) -> Option<&Content> {
        self.record().map(|record| &record.content)
    }

    pub fn value(&self) -> Option<&Value> {
        if let Some(Content::Value(value)) = self.content() { Some(value) } else { None }
    }

    pub fn copy(&self) -> Option<&CachedEntry> {
        if let Source::Cached(copy) = &self.source { Some(copy) } else { None }
    }

    pub fn is_unread(&self) -> bool {
        matches!(self.source, Source::Unread)
    }

    /// A string's mtime and source are in its note.
    pub fn needs_note(&self, query: &Query) -> bool {
        let has_source = || self.required.as_ref().is_some_and(|required| required.source.is_some());
        query.needs_mtime() || has_source() && !matches!(query, Query::BucketGet(_))
    }

    pub fn is_answered_by(&self, query: &Query, record: &Record) -> bool {
        let meets = |required: &Rc<Labels>| matches!(record.content, Content::Nothing) || record.meets(required);
        query.is_answered_by(&record.content) && self.required.as_ref().is_none_or(meets)
    }
}

pub struct Read {
    pub request: Request,
    pub query: Query,
    /// The slot of all its keys, if they have one. On a back end that is not sharded, always 0.
    pub slot: Option<u16>,
    pub stage: Stage,
    pub(super) parts: SmallVec<[Part; 1]>,
    /// False once copies have failed their validation, which they might go on doing.
    pub(super) may_use_copies: bool,
    tries: u8,
}

impl Read {
    pub fn new(request: Request, query: Query, slot: Option<u16>) -> Self {
        let parts = match query.key_count(request.args()) {
            1 => [Part::default()].into(),
            count => std::iter::repeat_with(Part::default).take(count).collect(),
        };
        Self { request, query, slot, stage: Stage::Unread, parts, tries: 0, may_use_copies: true }
    }

    /// Sets what a rule demands of the key at `position`, or of all.
    pub fn require(&mut self, position: Option<usize>, packed: &[u8]) {
        let (required, positions) =
            (Rc::new(Labels::new(packed)), position.map_or(0..self.parts.len(), |at| at..at + 1));
        self.parts[positions].iter_mut().for_each(|part| part.required = Some(required.clone()));
    }

    /// Its key, if it is an `MTGET` that wants nothing but that key's bytes.
    pub fn bare_key(&self) -> Option<&[u8]> {
        let is_bare = matches!(self.query, Query::MtGet { mtget, loads: false } if !mtget.needs_mtime());
        (is_bare && self.parts[0].required.is_none()).then(|| self.request.args().at(1))
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Complete | Stage::Answered(_))
    }

    /// Forgets what was read, but not how it is stored, nor that it needs a script.
    pub fn start_over(&mut self) {
        self.parts.iter_mut().for_each(|part| part.source = Source::Unread);
        if self.is_done() {
            self.stage = Stage::Unread;
        }
    }

    pub(super) fn leave_to_script(&mut self) {
        self.start_over();
        self.stage = Stage::NeedsScript;
    }

    /// Takes what a script has found for its one key.
    pub fn complete_with(&mut self, found: Result<Option<Value>, Frame>) {
        match found {
            Ok(value) => {
                self.parts[0].source = Source::Redis(Box::new(value.map_or(Content::Nothing, Content::Value).into()));
                self.stage = Stage::Complete;
            }
            Err(error) => self.stage = Stage::Answered(error),
        }
    }

    /// Of a read that needs a script: the value at this position, if that needs none.
    pub fn hit(&self, position: usize) -> Option<Bytes> {
        self.parts[position].value()?.bytes.clone().filter(|_| self.stage == Stage::NeedsScript)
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
            (_, Query::BucketGet(read)) => {
                let contents = self.parts.iter().filter_map(Part::content);
                let found =
                    contents.filter_map(|content| if let Content::Bucket(it) = content { Some(it) } else { None });
                buckets::reply_hit(found, read.range(), out);
                Outcome::Hit
            }
            _ => return self.reply_for_keys(protocol, out),
        };
        (outcome, 0)
    }

    fn reply_for_keys(&self, protocol: Protocol, out: &mut Outbox) -> (Outcome, usize) {
        if matches!(self.query, Query::MemoMGet(..) | Query::MultiGet) {
            out.array(self.parts.len());
        }
        let replies = self.parts.iter().filter_map(Part::content).map(|it| self.query.reply_for_key(it, protocol, out));
        replies.reduce(|all, one| if one.0 == Outcome::Missing { one } else { all }).unwrap_or((Outcome::Hit, 0))
    }

    /// Decides what comes next, once Redis has answered for each key that was asked for.
    pub(super) fn conclude(&mut self) {
        if self.stage != Stage::Unread {
            return;
        }
        let (mut needs_script, mut has_unread) = (false, false);
        for part in &mut self.parts {
            has_unread |= part.is_unread();
            if !part.is_unread() && !part.record().is_some_and(|record| part.is_answered_by(&self.query, record)) {
                (part.source, needs_script) = (Source::Script, true);
            }
        }
        self.tries += u8::from(has_unread);
        if needs_script || has_unread && self.tries >= MOST_TRIES {
            self.stage = Stage::NeedsScript;
        } else if !has_unread {
            self.stage = Stage::Complete;
        }
    }
}
