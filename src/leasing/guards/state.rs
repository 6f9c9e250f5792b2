//! One connection's part in guards, as a reader and as a loader.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use tokio::task::spawn_local;

use super::ending::{Write, end_guard};
use crate::leasing::caller::WaitState;
use crate::loads::{CONNECTION_BUDGET, Follower, MARK_SIZE};
use crate::tenant::Tenant;

/// A write to a guarded key, which its guard has yet to hear of.
enum Written {
    Filled { tenant: Rc<Tenant>, key: Bytes, follower: Option<Arc<Follower>> },
    Possibly(Arc<Follower>),
}

pub struct GuardState {
    /// Stands in its marks, and differs between proxies too.
    pub(super) name: u64,
    /// The size of its marks.
    pub(super) spent: Rc<Cell<usize>>,
    /// When its last wait ended with a fill.
    pub(super) woken: Cell<Option<Instant>>,
    arrivals: Cell<u64>,
    waiting: RefCell<Option<Rc<WaitState>>>,
    written: RefCell<Vec<Written>>,
    /// The size of `written` and of the announcements under way. Past the budget, waiters must find a write themselves.
    unannounced: Rc<Cell<usize>>,
}

impl Default for GuardState {
    fn default() -> Self {
        Self {
            name: fastrand::u64(..),
            spent: Rc::default(),
            woken: Cell::new(None),
            arrivals: Cell::new(0),
            waiting: RefCell::default(),
            written: RefCell::default(),
            unannounced: Rc::default(),
        }
    }
}

impl GuardState {
    /// Changes whenever further requests arrive.
    pub fn arrivals(&self) -> u64 {
        self.arrivals.get()
    }

    pub fn begin_wait(&self, wait_state: Rc<WaitState>) {
        self.waiting.replace(Some(wait_state));
    }

    /// Call before any further request is looked at.
    pub fn end_wait(&self) {
        self.arrivals.set(self.arrivals.get() + 1);
        if let Some(wait_state) = self.waiting.take() {
            wait_state.interrupt();
        }
    }

    /// Call when a command that may write a guarded key is sent.
    pub fn note_write(&self, tenant: Rc<Tenant>, key: &[u8], write: Write) {
        let marks = &tenant.services.process.marks;
        let id = marks.id_of(tenant.identity().database, key);
        marks.note_filled(id);
        let written = match (write, marks.follower(id)) {
            (Write::Fill, follower) => Written::Filled { tenant, key: Bytes::copy_from_slice(key), follower },
            (Write::Possible, Some(follower)) => Written::Possibly(follower),
            (Write::Possible, None) => return,
        };
        let unannounced = self.unannounced.get() + written.size();
        if unannounced <= CONNECTION_BUDGET {
            self.unannounced.set(unannounced);
            self.written.borrow_mut().push(written);
        }
    }

    pub fn has_writes_to_announce(&self) -> bool {
        !self.written.borrow().is_empty()
    }

    /// Call once every command so far has run.
    pub fn announce_writes(&self) {
        for written in self.written.take() {
            let unannounced = self.unannounced.clone();
            spawn_local(async move {
                let size = written.size();
                match written {
                    Written::Filled { tenant, key, follower } => end_guard(tenant, key, follower).await,
                    Written::Possibly(follower) => follower.ask_to_look(),
                }
                unannounced.set(unannounced.get() - size);
            });
        }
    }
}

impl Written {
    fn size(&self) -> usize {
        MARK_SIZE + if let Self::Filled { key, .. } = self { key.len() } else { 0 }
    }
}
