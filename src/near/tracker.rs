//! One scope's tracking connections, on the thread that keeps them: hearing notices, and sending checks.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::admission::Ending;
use super::feed::{Feed, Needs, OpenCheck, Shown};
use super::rhythm::Rhythm;
use super::table::Key;
use super::{Kind, Moment, NearCache, Scope};
use crate::backend::{Expect, Link, Listener, Node, Pool, Purpose, Router, layout};
use crate::config::NearMode;
use crate::metrics::Counter;
use crate::resp::{Encode, Frame, Protocol};
use crate::stored::{LedgerReader, value};

const CLUSTER_SLOTS: Bytes = Bytes::from_static(b"*2\r\n$7\r\nCLUSTER\r\n$5\r\nSLOTS\r\n");

/// A link with `CLIENT TRACKING ON`.
pub struct Tracking {
    pub link: Rc<Link>,
    pub feed: Arc<Feed>,
    ledger: LedgerReader,
    rhythm: Rc<Rhythm>,
    /// What the node said of the Cluster's slots before anything was read from it.
    slots: Option<Frame>,
}

pub struct Tracker {
    pub pool: Rc<Pool>,
    cache: Arc<NearCache>,
    scope: u64,
    pub rhythm: Rc<Rhythm>,
    trackings: RefCell<Vec<Rc<Tracking>>>,
    /// The keys that are being read, and whether a notice has come for each: it may be newer than the reply.
    pub filling: RefCell<HashMap<Box<[u8]>, bool>>,
}

impl Tracker {
    pub fn new(scope: &Scope, router: Rc<Router>) -> Rc<Self> {
        Rc::new_cyclic(|tracker| {
            let purpose = Purpose::Tracking(Rc::new(Notices(tracker.clone())));
            Self {
                pool: Pool::new(router, scope.identity.clone(), Protocol::Resp3, purpose),
                cache: scope.cache.clone(),
                scope: scope.id,
                rhythm: Rc::default(),
                trackings: RefCell::default(),
                filling: RefCell::default(),
            }
        })
    }

    pub async fn tracking(&self, scope: &Scope, node: &Node) -> Result<Rc<Tracking>, Frame> {
        let link = self.pool.link(node).await?;
        if let Some(known) = self.trackings.borrow().iter().find(|known| Rc::ptr_eq(&known.link, &link)) {
            return Ok(known.clone());
        }
        let is_cluster = self.pool.router.is_cluster();
        let mut slots = None;
        if is_cluster && self.cache.mode != NearMode::Strict {
            slots = link.ask(&CLUSTER_SLOTS).await.ok().ok();
        }
        let feed = Arc::new(Feed::new(is_cluster, !is_cluster || slots.is_some()));
        let ledger = LedgerReader::new(scope.ledger.clone());
        let tracking = Rc::new(Tracking { link, feed, ledger, rhythm: self.rhythm.clone(), slots });
        self.trackings.borrow_mut().push(tracking.clone());
        tokio::task::spawn_local(tracking.clone().send_checks());
        Ok(tracking)
    }

    fn forget(&self, names: &Frame) {
        let recorder = &self.pool.router.recorder;
        self.cache.table.change(recorder, |copies| {
            for name in names.children() {
                let noted = layout::noted_key(name.text()).map(|key| (Kind::Value, key));
                for (kind, name) in Kind::ALL.map(|kind| (kind, name.text())).into_iter().chain(noted) {
                    if let Some(is_spoiled) = self.filling.borrow_mut().get_mut(name) {
                        *is_spoiled = true;
                    }
                    let key = Key { scope: self.scope, kind, name };
                    let Some(copy) = copies.peek(&key) else { continue };
                    recorder
                        .add(Counter::NearTurnedAway, copy.usage.end(&self.cache.admission, Ending::Changed).into());
                    recorder.add(Counter::NearInvalidations, 1);
                    copies.remove(&key);
                }
            }
        });
    }

    fn forget_all(&self) {
        self.filling.borrow_mut().values_mut().for_each(|is_spoiled| *is_spoiled = true);
        self.cache.table.change(&self.pool.router.recorder, |copies| copies.remove_scope(self.scope));
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.trackings.get_mut().iter().for_each(|tracking| tracking.feed.close());
        self.forget_all();
    }
}

struct Notices(Weak<Tracker>);

impl Listener for Notices {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children();
        if let Some(tracker) = self.0.upgrade().filter(|_| parts.take_one().text() == b"invalidate") {
            let names = parts.take_one();
            if names.is_null() { tracker.forget_all() } else { tracker.forget(&names) }
        }
    }

    fn closed(&self) {
        let Some(tracker) = self.0.upgrade() else { return };
        for lost in tracker.trackings.borrow_mut().extract_if(.., |tracking| !tracking.link.is_open()) {
            lost.feed.close();
        }
        tracker.forget_all();
    }
}

impl Tracking {
    /// Ends when the feed is closed.
    async fn send_checks(self: Rc<Self>) {
        // Also if this thread stops first.
        let _closing = Closing(&self.feed);
        let mut in_flight = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = in_flight.next() => {}
                is_asked = self.feed.is_asked() => {
                    if !is_asked {
                        return;
                    }
                    // Every client that is ready may join.
                    tokio::task::yield_now().await;
                    let now = Moment::now();
                    in_flight.extend(self.feed.take_next(now).map(|check| self.run(check, now)));
                }
            }
        }
    }

    async fn run(&self, check: OpenCheck, left: Moment) {
        self.rhythm.note_check(check.askers, left);
        if let Some(shown) = self.show(&check.needs).await {
            self.feed.pass(check, left, shown);
        }
    }

    async fn show(&self, needs: &Needs) -> Option<Shown> {
        let layout =
            (needs.all_slots && self.slots.is_some()).then(|| self.link.send(&CLUSTER_SLOTS, Expect::Replies(1)));
        let owning = (!needs.slots.is_empty()).then(|| {
            // A Cluster redirects a command as it is queued, so none of these has to run.
            self.link.write(|out| {
                out.raw(b"*1\r\n$5\r\nMULTI\r\n");
                for key in needs.slots.values() {
                    out.raw(value::PTTL);
                    out.bulk(key);
                }
                out.raw(b"*1\r\n$7\r\nDISCARD\r\n");
            });
            self.link.expect(Expect::Replies(needs.slots.len() + 2))
        });
        let catch_up = needs.ledger.then(|| self.ledger.catch_up(&self.link));
        if layout.is_none() && owning.is_none() && catch_up.is_none() {
            let reply = self.link.ask(&Bytes::from_static(b"*1\r\n$4\r\nPING\r\n")).await;
            // Being denied PING proves as much as PONG does. Being told to come back later does not.
            return (!reply.is_error() || reply.is_error_with("NOPERM")).then_some(Shown { ledger: None });
        }
        if let Some(layout) = layout
            && Some(layout.frame().await.ok().ok()?) != self.slots
        {
            self.link.finish();
            return None;
        }
        if let Some(owning) = owning {
            let replies = owning.frames().await;
            let [multi, queued @ .., discard] = &replies[..] else { return None };
            if !multi.is_error() && discard.is_error() {
                // This user may not DISCARD, so the link is of no more use.
                self.link.finish();
                return None;
            }
            queued.iter().all(|reply| !reply.is_error()).then_some(())?;
        }
        match catch_up {
            Some(catch_up) => Some(Shown { ledger: Some(catch_up.outcome().await.ok()?) }),
            None => Some(Shown { ledger: None }),
        }
    }
}

struct Closing<'a>(&'a Feed);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}
