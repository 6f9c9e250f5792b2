//! Every connected client, as other threads see it and act on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicI64, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Instant;

use futures_util::task::AtomicWaker;
use tokio::sync::Notify;

use crate::backend::Node;
use crate::resp::Protocol;

#[derive(Clone, Copy)]
pub enum Signal {
    Kill = 1,
    Drain = 2,
    EndWaits = 4,
    /// Look again whether invalidations are redirected here, which needs a back-end connection.
    Pin = 8,
}

#[derive(Clone, Copy, Default)]
pub struct Signals(u8);

impl Signals {
    pub fn has(self, signal: Signal) -> bool {
        self.0 & signal as u8 != 0
    }
}

/// The two ends of a client's connection.
pub struct Endpoints {
    pub remote: String,
    pub local: String,
    pub descriptor: i32,
    pub unix: bool,
    /// On loopback or a Unix socket.
    pub same_host: bool,
}

#[derive(Default)]
pub struct Details {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub user: Vec<u8>,
    pub database: u32,
    pub protocol: Protocol,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// How many commands its open transaction has.
    pub queued: Option<usize>,
    pub monitoring: bool,
    pub tracking: bool,
    pub redirect: Option<i64>,
    pub blocked: bool,
    pub waiting: bool,
    pub last_command: Option<(&'static str, Instant)>,
    pub unrun_bytes: usize,
    pub unread_bytes: usize,
    /// The back-end connections that it has to itself, by the back end's ids.
    pub links: Vec<(Node, i64)>,
    /// Another client has used those ids, so the connections must not be lent again.
    pub links_exposed: bool,
    /// The id of the connection that holds its state.
    pub pin: Option<i64>,
    /// How many clients' invalidations go to that connection.
    pub redirected_here: usize,
}

pub struct Record {
    pub id: i64,
    pub endpoints: Endpoints,
    pub connected: Instant,
    /// Tells that `Details::pin` was set.
    pub pinned: Notify,
    details: Mutex<Details>,
    signals: AtomicU8,
    session: AtomicWaker,
}

impl Record {
    pub fn details(&self) -> MutexGuard<'_, Details> {
        self.details.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn signal(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, Ordering::AcqRel);
        self.session.wake();
    }

    /// Also asks for `waker` to be woken by the next signal.
    pub fn take_signals(&self, waker: &Waker) -> Signals {
        self.session.register(waker);
        Signals(self.signals.swap(0, Ordering::AcqRel))
    }
}

pub struct Registry {
    pub capacity: usize,
    next_id: AtomicI64,
    records: Mutex<BTreeMap<i64, Arc<Record>>>,
    /// Those that have hung up, and are only owed replies.
    departed: Mutex<BTreeSet<i64>>,
}

impl Registry {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, next_id: AtomicI64::new(1), records: Mutex::default(), departed: Mutex::default() }
    }

    /// None if there are too many clients. One that has hung up gives its place to a new one.
    pub fn admit(&self, endpoints: Endpoints) -> Option<Arc<Record>> {
        let mut records = self.records();
        while records.len() >= self.capacity {
            records.remove(&self.departed().pop_first()?).inspect(|departed| departed.signal(Signal::Kill));
        }
        let record = Arc::new(Record {
            id: self.next_id.fetch_add(1, Ordering::Relaxed),
            endpoints,
            connected: Instant::now(),
            pinned: Notify::new(),
            details: Mutex::default(),
            signals: AtomicU8::new(0),
            session: AtomicWaker::new(),
        });
        records.insert(record.id, record.clone());
        Some(record)
    }

    pub fn remove(&self, id: i64) {
        self.records().remove(&id);
        self.departed().remove(&id);
    }

    pub fn note_departure(&self, id: i64) {
        self.departed().insert(id);
    }

    pub fn get(&self, id: i64) -> Option<Arc<Record>> {
        self.records().get(&id).cloned()
    }

    /// In the order of their ids.
    pub fn all(&self) -> Vec<Arc<Record>> {
        self.records().values().cloned().collect()
    }

    fn departed(&self) -> MutexGuard<'_, BTreeSet<i64>> {
        self.departed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn records(&self) -> MutexGuard<'_, BTreeMap<i64, Arc<Record>>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
