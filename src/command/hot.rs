//! Answering a run of reads from the near cache, with no task or future for any of them.
//!
//! Replies are built at once, and sent when the batch's proof holds. If it does not, the requests
//! are run again, the slow way.

use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::{Handling, Own, Rulebook};
use crate::config::RuleLabel;
use crate::metrics::{Counter, Outcome, Pattern, Recorder};
use crate::patterns::buckets::BucketGet;
use crate::patterns::memo::MemoGet;
use crate::patterns::mtime::MtGet;
use crate::patterns::{Proof, plain};
use crate::resp::{Args, Outbox, Protocol};

/// Room for a typical pipeline, so that the buffers seldom grow.
const EXPECTED_READS: usize = 16;

pub struct HotBatch {
    proof: Proof,
    rulebook: Rc<Rulebook>,
    protocol: Protocol,
    requests: Vec<u8>,
    replies: Outbox,
    /// Counted only once the proof holds.
    tallies: Vec<(Pattern, Outcome, Option<usize>)>,
    spared: usize,
}

impl HotBatch {
    pub fn new(proof: Proof, rulebook: Rc<Rulebook>, protocol: Protocol) -> Self {
        Self {
            proof,
            rulebook,
            protocol,
            requests: Vec::new(),
            replies: Outbox::default(),
            tallies: Vec::new(),
            spared: 0,
        }
    }

    pub fn commands(&self) -> usize {
        self.tallies.len()
    }

    pub fn reply_size(&self) -> usize {
        self.replies.len()
    }

    /// False, with nothing added, unless the near cache can answer. `more` says that requests follow.
    pub fn add(&mut self, handling: Handling, args: Args<'_>, raw: &[u8], more: bool, recorder: &Recorder) -> bool {
        if more && self.tallies.is_empty() {
            self.replies = Outbox::with_capacity(EXPECTED_READS * 384);
            self.requests.reserve(EXPECTED_READS * raw.len().min(128));
            self.tallies.reserve(EXPECTED_READS);
        }
        let Some(tally) = self.answer(handling, args) else { return false };
        recorder.key(args.at(1));
        self.tallies.push(tally);
        self.requests.extend_from_slice(raw);
        true
    }

    fn answer(&mut self, handling: Handling, args: Args<'_>) -> Option<(Pattern, Outcome, Option<usize>)> {
        let (proof, protocol, out, book) = (&mut self.proof, self.protocol, &mut self.replies, &self.rulebook);
        let pattern = match handling {
            Handling::Own(spec) => {
                if let Own::Pattern(pattern) = spec.own {
                    pattern
                } else {
                    return None;
                }
            }
            _ => Pattern::CachedGet,
        };
        let (outcome, namespace) = match pattern {
            Pattern::MtGet => {
                let namespace = book.rules.key_rule(args.at(1)).map(|rule| &rule.namespace);
                let loads = namespace.is_some_and(|namespace| namespace.origin.is_some());
                let (outcome, spared) = MtGet::parse(args).ok()?.reply_from_copy(proof, loads, protocol, out)?;
                self.spared += spared;
                (outcome, namespace)
            }
            Pattern::MemoGet => {
                let rule = book.rules.key_rule(args.at(1)).map(Arc::as_ref);
                (
                    MemoGet::parse(args, rule).ok()?.reply_from_copy(proof, protocol, out)?,
                    rule.map(|rule| &rule.namespace),
                )
            }
            Pattern::BucketGet => {
                let rule = book.rules.series_rule(args.at(1)).map(Arc::as_ref);
                (
                    BucketGet::parse(args, rule).ok()?.reply_from_copy(proof, protocol, out)?,
                    rule.map(|rule| &rule.namespace),
                )
            }
            Pattern::CachedGet => (plain::reply_from_copy(args, proof, protocol, out)?, None),
            _ => return None,
        };
        Some((pattern, outcome, namespace.map(|namespace| book.remember(&namespace.label))))
    }

    pub fn poll_proof(&self, cx: &mut Context<'_>) -> Poll<bool> {
        self.proof.poll(cx)
    }

    pub fn into_replies(self, recorder: &Recorder) -> Outbox {
        let labels: &[Option<RuleLabel>] = &self.rulebook.labels.borrow();
        for &(pattern, outcome, rule) in &self.tallies {
            recorder.outcome(pattern, outcome, rule.and_then(|id| labels[id].as_ref()));
        }
        recorder.add(Counter::NearHits, self.tallies.len() as u64);
        recorder.add(Counter::BytesSaved, self.spared as u64);
        self.replies
    }

    pub fn into_requests(self) -> Bytes {
        self.requests.into()
    }
}
