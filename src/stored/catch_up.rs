//! Bringing the ledger's copy up to date, with two plain commands.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::ledger::{Facts, Wanted, hash_of};
use super::{Lag, LedgerCopy, Position};
use crate::backend::layout::LEDGER;
use crate::backend::{Link, PendingReply};
use crate::resp::{Encode, Frame};

/// Printing a score is most of what a catch-up costs Redis 7.0 and older, so it asks for few. The floor is never above
/// the mark, and the last two change only with the epoch.
const FACTS: [&[u8]; 5] = [b"epoch", b"last", b"mark", b"run", b"promotion"];
const CHANGING_FACTS: usize = 3;

/// What a ledger must have been started on, as in `lua/lib/ledger.lua`.
#[derive(Clone, Copy)]
struct Server {
    run: u64,
    promotion: u64,
}

impl Server {
    fn is_covered_by(self, ledger: Self) -> bool {
        self.run == 0 || ledger.run == self.run && ledger.promotion >= self.promotion
    }
}

/// One thread's way to a ledger's copy, for one user: Redis checks that user's rights at each catch-up.
pub struct LedgerReader {
    pub copy: Arc<LedgerCopy>,
    latest: RefCell<Option<Rc<CatchUp>>>,
}

impl LedgerReader {
    pub fn new(copy: Arc<LedgerCopy>) -> Self {
        Self { copy, latest: RefCell::default() }
    }

    /// A catch-up that Redis runs after all that has been written to `link`. All who ask before the link's next
    /// write share one.
    pub fn catch_up(&self, link: &Link) -> Rc<CatchUp> {
        let mut latest = self.latest.borrow_mut();
        latest.take_if(|latest| !link.is_still_last(&latest.replies));
        latest.get_or_insert_with(|| Rc::new(CatchUp::send(self.copy.clone(), link))).clone()
    }
}

pub struct CatchUp {
    copy: Arc<LedgerCopy>,
    wanted: Wanted,
    server: Server,
    /// The link's.
    verified_epoch: Rc<Cell<Option<i64>>>,
    /// Given if it has asked only for the changing facts, which count only for this epoch.
    expected_epoch: Option<i64>,
    replies: Rc<PendingReply>,
    outcome: OnceCell<Result<Position, Lag>>,
}

impl CatchUp {
    fn send(copy: Arc<LedgerCopy>, link: &Link) -> Self {
        let verified_epoch = link.verified_epoch.clone();
        let wanted = copy.wanted();
        let server = Server { run: link.facts.run, promotion: link.facts.promotion };
        let expected_epoch = verified_epoch.get().filter(|&epoch| epoch == wanted.epoch);
        let facts = &FACTS[..if expected_epoch.is_some() { CHANGING_FACTS } else { FACTS.len() }];
        let mut requests = Vec::with_capacity(256);
        requests.array(8);
        requests.bulk(b"ZRANGEBYSCORE");
        requests.bulk(LEDGER);
        // Before the epoch is known, a page would be of no use.
        requests.bulk_text(format_args!("({}", if wanted.epoch == 0 { i64::MAX } else { wanted.after }));
        for word in ["+inf", "WITHSCORES", "LIMIT", "0"] {
            requests.bulk(word.as_bytes());
        }
        requests.bulk_number(wanted.limit as i64);
        requests.array(2 + facts.len());
        for word in [b"ZMSCORE", LEDGER].iter().chain(facts) {
            requests.bulk(word);
        }
        let replies = link.send_last(requests.into(), 2);
        Self { copy, wanted, server, verified_epoch, expected_epoch, replies, outcome: OnceCell::new() }
    }

    /// With `Ok`, the copy holds every stamp that was issued before the catch-up ran.
    pub async fn outcome(&self) -> Result<Position, Lag> {
        self.replies.done().await;
        self.outcome.get_or_init(|| self.apply()).clone()
    }

    fn apply(&self) -> Result<Position, Lag> {
        let mut replies = self.replies.take_frames();
        let page = replies.next().unwrap_or_default().ok().map_err(Lag::Refused)?;
        let mut facts = replies.next().unwrap_or_default().ok().map_err(Lag::Refused)?.children();
        let [epoch, last, mark, run, promotion] = FACTS.map(|_| score(&facts.take_one()));
        let started_on = Server { run: run as u64, promotion: promotion as u64 };
        let trust = match self.expected_epoch {
            _ if epoch == 0 => Err(Lag::NoLedger),
            Some(expected) if expected != epoch => Err(Lag::Behind),
            None if !self.server.is_covered_by(started_on) => Err(Lag::NoLedger),
            _ => Ok(epoch),
        };
        self.verified_epoch.set(trust.clone().ok());
        trust?;
        self.copy.apply(self.wanted, &stamps_in(&page), Facts { epoch, last, oldest_birth: mark })
    }
}

/// RESP3 gives each tag and its score as a pair, and RESP2 one after the other.
fn stamps_in(page: &Frame) -> Vec<(u64, i64)> {
    let mut items = page.children();
    let mut stamps = Vec::new();
    while let Some(item) = items.next() {
        let mut pair = item.children();
        let tag = pair.next().unwrap_or(item);
        let stamp = pair.next().or_else(|| items.next()).unwrap_or_default();
        stamps.push((hash_of(tag.text()), score(&stamp)));
    }
    stamps
}

/// Without its sign, and 0 for none. Some servers spell a whole number with an exponent.
fn score(frame: &Frame) -> i64 {
    let with_exponent = || Some(std::str::from_utf8(frame.text()).ok()?.parse::<f64>().ok()? as i64);
    frame.integer().or_else(with_exponent).unwrap_or(0).saturating_abs()
}
