//! Which of the back end's servers are down, as all of a proxy's threads know it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::watch;

use crate::backend::Node;
use crate::resp::Frame;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// It refuses connections, or is still loading. Asking it costs nobody any time.
    Refusing,
    /// It has answered nothing for `outage-after`, so larder's own commands do not wait for it.
    Silent,
    /// A request has timed out, so no command waits for it.
    TimedOut,
}

/// A time during which some server is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    /// Differs from every earlier one's, and is never 0.
    pub number: u64,
    pub began: Instant,
}

#[derive(Default)]
struct State {
    /// With the error that a command gets.
    down: HashMap<Node, (Trouble, Frame)>,
    latest: Option<Outage>,
}

#[derive(Default)]
pub struct Health {
    state: Mutex<State>,
    /// How many are down, and how many of those are silent. They spare the lock to a proxy with no trouble.
    down: AtomicUsize,
    silent: AtomicUsize,
    has_reached: AtomicBool,
    reports: watch::Sender<()>,
}

impl Health {
    pub fn has_reached_the_backend(&self) -> bool {
        self.has_reached.load(Relaxed)
    }

    pub fn count_down(&self) -> usize {
        self.down.load(Relaxed)
    }

    pub fn is_any_silent(&self) -> bool {
        self.silent.load(Relaxed) > 0
    }

    pub fn outage(&self) -> Option<Outage> {
        (self.count_down() > 0).then(|| self.lock().latest).flatten()
    }

    /// The error for a command to a node that is at least in this much trouble.
    pub(in crate::backend) fn error_from(&self, least: Trouble, node: &Node) -> Option<Frame> {
        let state = self.is_any_silent().then(|| self.lock())?;
        state.down.get(node).filter(|(trouble, _)| *trouble >= least).map(|(_, error)| error.clone())
    }

    pub(in crate::backend) fn nodes_down(&self) -> Vec<Node> {
        self.lock().down.keys().cloned().collect()
    }

    /// Hears of every report, also of one that changes nothing.
    pub(in crate::backend) fn subscribe(&self) -> watch::Receiver<()> {
        self.reports.subscribe()
    }

    /// Logs an outage once as it begins, however many threads meet it.
    pub(in crate::backend) fn report(&self, node: &Node, trouble: Trouble, error: &Frame) {
        self.change(|state| {
            if state.down.is_empty() {
                let number = state.latest.map_or(1, |latest| latest.number + 1);
                state.latest = Some(Outage { number, began: Instant::now() });
            }
            let known = state.down.get(node).map(|(known, _)| *known);
            if known.is_none() {
                tracing::warn!("{}", error.string().trim_start_matches("ERR "));
            }
            if known != Some(Trouble::TimedOut) || trouble != Trouble::Silent {
                state.down.insert(node.clone(), (trouble, error.clone()));
            }
        });
        self.reports.send_replace(());
    }

    /// A node has sent something. One that was refusing may still be loading, which only a `PING` tells.
    pub(in crate::backend) fn note_answer(&self, node: &Node) {
        if self.error_from(Trouble::Silent, node).is_some() {
            self.note_recovery(node);
        }
    }

    pub(in crate::backend) fn note_connection(&self, node: &Node) {
        self.has_reached.store(true, Relaxed);
        self.note_answer(node);
    }

    pub(in crate::backend) fn note_recovery(&self, node: &Node) {
        if self.forget(node) {
            tracing::info!(%node, "the back end answers again");
        }
    }

    pub(in crate::backend) fn forget(&self, node: &Node) -> bool {
        self.change(|state| state.down.remove(node).is_some())
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let changed = change(&mut state);
        self.down.store(state.down.len(), Relaxed);
        self.silent.store(state.down.values().filter(|(trouble, _)| *trouble >= Trouble::Silent).count(), Relaxed);
        changed
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
