//! Bringing the ledger's copy up to date, with plain commands.
//!
//! Printing scores is most of what that costs Redis. So while the ledger is quiet, a catch-up asks only for its last
//! stamp, which any change raises, and which no other ledger shares. Otherwise it reads the new tags, and then the
//! ledger's facts.
//!
//! Catch-ups that overlap would each read the same tags. So only one at a time reads a whole page. The others read
//! a few tags, which is usually all, and if there are more they wait for that page.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OnceCell, OwnedMutexGuard};

use super::ledger::{Extent, Metadata, PageRequest, hash_of};
use super::{CatchUpError, LedgerCopy, Position};
use crate::backend::layout::LEDGER;
use crate::backend::{Link, PendingReply};
use crate::resp::{Encode, Frame};

const LAST_STAMP: Bytes = Bytes::from_static(b"*3\r\n$6\r\nZSCORE\r\n$11\r\nlarder:tags\r\n$4\r\nlast\r\n");
const TAGS_PEEKED_AT: usize = 8;
/// The page may be on a connection that has stalled.
const LONGEST_WAIT_FOR_A_PAGE: Duration = Duration::from_millis(100);
/// The floor is never above the mark, and the last two change only with the epoch.
const METADATA: [&[u8]; 5] = [b"epoch", b"last", b"mark", b"run", b"promotion"];
const CHANGING_METADATA: usize = 3;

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
        latest.get_or_insert_with(|| CatchUp::send(self.copy.clone(), link)).clone()
    }
}

pub struct CatchUp {
    copy: Arc<LedgerCopy>,
    question: CatchUpKind,
    replies: Rc<PendingReply>,
    outcome: OnceCell<Result<Position, CatchUpError>>,
}

enum CatchUpKind {
    /// Whether the ledger still ends where the copy does.
    EndsAt(Position),
    NewTags(NewTags),
}

struct NewTags {
    wanted: PageRequest,
    /// The turn to read a page, until that is in the copy.
    paging: Cell<Option<OwnedMutexGuard<()>>>,
    server: Server,
    /// The link's.
    verified_epoch: Rc<Cell<Option<i64>>>,
    /// Given if it has asked only for the changing facts, which count only for this epoch.
    expected_epoch: Option<i64>,
}

impl CatchUp {
    fn send(copy: Arc<LedgerCopy>, link: &Link) -> Rc<Self> {
        let state = copy.read();
        let (mut wanted, position, is_quiet) = (state.wanted(), state.position(), state.is_quiet());
        drop(state);
        let verified_epoch = link.verified_epoch.clone();
        let expected_epoch = verified_epoch.get().filter(|&epoch| epoch == wanted.epoch);
        if is_quiet && expected_epoch.is_some() {
            let replies = link.send_last(LAST_STAMP, 1);
            return Rc::new(Self { copy, question: CatchUpKind::EndsAt(position), replies, outcome: OnceCell::new() });
        }

        let paging = copy.begin_page();
        let reads_page = paging.is_some();
        if !reads_page {
            wanted.extent = Extent::Peek(TAGS_PEEKED_AT);
        }
        let server = Server { run: link.facts.run, promotion: link.facts.promotion };
        let question = NewTags { wanted, paging: paging.into(), server, verified_epoch, expected_epoch };
        let replies = link.send_last(question.requests().into(), 2);
        let catch_up =
            Rc::new(Self { copy, question: CatchUpKind::NewTags(question), replies, outcome: OnceCell::new() });
        if reads_page {
            // Others may wait for this page, whether or not its own callers still want it.
            let catch_up = catch_up.clone();
            tokio::task::spawn_local(async move { catch_up.outcome().await });
        }
        catch_up
    }

    /// With `Ok`, the copy holds every stamp that was issued before the catch-up ran.
    pub async fn outcome(&self) -> Result<Position, CatchUpError> {
        self.replies.done().await;
        self.outcome.get_or_init(|| self.apply()).await.clone()
    }

    async fn apply(&self) -> Result<Position, CatchUpError> {
        let mut replies = self.replies.take_frames();
        let mut reply = || replies.next().unwrap_or_default().ok().map_err(|_| CatchUpError::Unreadable);
        match &self.question {
            CatchUpKind::EndsAt(position) if score(&reply()?) == position.upto => Ok(*position),
            CatchUpKind::EndsAt(_) => {
                self.copy.note_change();
                Err(CatchUpError::Behind)
            }
            CatchUpKind::NewTags(question) => {
                let _paging = question.paging.take();
                let (page, facts) = (reply()?, question.metadata_in(&reply()?)?);
                let outcome = self.copy.apply(question.wanted, &stamps_in(&page), facts);
                if outcome.is_ok() || !matches!(question.wanted.extent, Extent::Peek(_)) {
                    return outcome;
                }
                let _ = Box::pin(tokio::time::timeout(LONGEST_WAIT_FOR_A_PAGE, self.copy.page_ended())).await;
                self.copy.read().covering(facts)
            }
        }
    }
}

impl NewTags {
    fn requests(&self) -> Vec<u8> {
        let PageRequest { epoch, after, extent, .. } = self.wanted;
        let mut requests = Vec::with_capacity(256);
        requests.array(if matches!(extent, Extent::Through(_)) { 5 } else { 8 });
        requests.bulk(b"ZRANGEBYSCORE");
        requests.bulk(LEDGER);
        // Before the epoch is known, a page would be of no use.
        requests.bulk_text(format_args!("({}", if epoch == 0 { i64::MAX } else { after }));
        match extent {
            Extent::Through(stamp) => requests.bulk_number(stamp),
            Extent::Page(limit) | Extent::Peek(limit) => {
                ["+inf", "LIMIT", "0"].iter().for_each(|word| requests.bulk(word.as_bytes()));
                requests.bulk_number(limit as i64);
            }
        }
        requests.bulk(b"WITHSCORES");
        let facts = &METADATA[..if self.expected_epoch.is_some() { CHANGING_METADATA } else { METADATA.len() }];
        requests.array(2 + facts.len());
        for word in [b"ZMSCORE", LEDGER].iter().chain(facts) {
            requests.bulk(word);
        }
        requests
    }

    fn metadata_in(&self, scores: &Frame) -> Result<Metadata, CatchUpError> {
        let mut scores = scores.children();
        let [epoch, last, mark, run, promotion] = METADATA.map(|_| score(&scores.take_one()));
        let started_on = Server { run: run as u64, promotion: promotion as u64 };
        let trust = match self.expected_epoch {
            _ if epoch == 0 => Err(CatchUpError::Unreadable),
            Some(expected) if expected != epoch => Err(CatchUpError::Behind),
            None if !self.server.is_covered_by(started_on) => Err(CatchUpError::Unreadable),
            _ => Ok(epoch),
        };
        self.verified_epoch.set(trust.clone().ok());
        trust.map(|epoch| Metadata { epoch, last, oldest_birth: mark })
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
pub(super) fn score(frame: &Frame) -> i64 {
    let with_exponent = || Some(std::str::from_utf8(frame.text()).ok()?.parse::<f64>().ok()? as i64);
    frame.integer().or_else(with_exponent).unwrap_or(0).saturating_abs()
}
