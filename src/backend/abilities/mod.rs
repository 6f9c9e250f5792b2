//! What this back end can do. It is found out by trying, never from a server's name or version.

pub(super) mod missing;
mod trial;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use arc_swap::ArcSwap;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::backend::connecting::connection::Route;
use crate::backend::topology::watch_connection::WatchConnection;
use crate::backend::{Backend, MissingAbility, Node, Shape};
use crate::config::Credentials;
use crate::resp::{Frame, command};
use trial::{Extent, try_out};

const LONGEST_TRIAL: Duration = Duration::from_secs(2);
const TRIAL_INTERVAL: Duration = Duration::from_millis(500);
const CLOCK_INTERVAL: Duration = Duration::from_secs(10);
const MOST_USERS_REMEMBERED: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Abilities {
    pub scripts: bool,
    /// Whether it refuses keys of several slots in one script, though it is no Cluster.
    pub hidden_shards: bool,
    /// In one request, counting the command's name.
    pub most_arguments: Option<usize>,
    /// Present where a script may not ask the time.
    clock: Option<Clock>,
}

impl Default for Abilities {
    fn default() -> Self {
        Self { scripts: true, hidden_shards: false, most_arguments: None, clock: None }
    }
}

impl Abilities {
    /// The server's time in microseconds, where a script must be told it.
    pub fn clock_for_scripts(&self) -> Option<i64> {
        self.clock.map(Clock::now)
    }

    pub fn lacks(&self) -> Vec<MissingAbility> {
        let lacks = [
            (!self.scripts, MissingAbility::Scripts),
            (self.hidden_shards, MissingAbility::KeysAcrossSlots),
            (self.clock.is_some(), MissingAbility::TimeInScripts),
            (self.most_arguments.is_some(), MissingAbility::LongRequests),
        ];
        lacks.into_iter().filter_map(|(lacking, lack)| lacking.then_some(lack)).collect()
    }
}

/// A reading of the server's clock, which this machine's steady one carries forward.
#[derive(Clone, Copy, Debug)]
struct Clock {
    micros: i64,
    read: Instant,
}

impl Clock {
    fn from_reply(time: &Frame) -> Option<Self> {
        let mut parts = time.children();
        let seconds = parts.next()?.integer()?;
        let micros = seconds.checked_mul(1_000_000)?.checked_add(parts.next()?.integer()?)?;
        Some(Self { micros, read: Instant::now() })
    }

    fn now(self) -> i64 {
        self.micros.saturating_add(self.read.elapsed().as_micros() as i64)
    }

    fn of_this_machine() -> Self {
        Self { micros: UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64, read: Instant::now() }
    }
}

#[derive(Default)]
pub struct Findings {
    abilities: ArcSwap<Abilities>,
    /// Whether every trial has had an answer that is about the server, not about a user's rights.
    settled: AtomicBool,
    outdated: AtomicBool,
    /// Whether a request has been refused for its slots, which settles it for a user who may not try that.
    heard_cross_slot: AtomicBool,
    users_tried: Mutex<HashSet<Option<Vec<u8>>>>,
}

impl Backend {
    pub fn abilities(&self) -> Abilities {
        **self.findings.abilities.load()
    }

    pub(super) fn is_sharded(&self) -> bool {
        self.topology().shape == Shape::Cluster || self.abilities().hidden_shards
    }

    /// Has the next connection try the server again.
    pub(super) fn doubt_abilities(&self) {
        self.findings.outdated.store(true, Ordering::Release);
        self.findings.settled.store(false, Ordering::Release);
    }

    /// A database can gain shards while its connections stay open.
    pub(super) fn heard_cross_slot(&self) {
        if !self.is_sharded() {
            self.findings.heard_cross_slot.store(true, Ordering::Relaxed);
            self.doubt_abilities();
        }
    }

    /// Called for each new link before it is used. Costs nothing once all is known.
    pub(super) async fn learn_abilities(&self, node: &Node, credentials: Option<&Credentials>) {
        let findings = &self.findings;
        if findings.settled.load(Ordering::Acquire) || *node == Node::Embedded {
            return;
        }
        let learning = async {
            let mut tried = findings.users_tried.lock().await;
            if findings.outdated.swap(false, Ordering::AcqRel) || tried.len() >= MOST_USERS_REMEMBERED {
                tried.clear();
            }
            let user = credentials.and_then(|credentials| credentials.user.clone());
            if findings.settled.load(Ordering::Acquire) || tried.contains(&user) {
                return;
            }
            let before = self.abilities();
            let mut abilities = before;
            let Ok(extent) = try_out(self, node, credentials, &mut abilities).await else { return };
            abilities.lacks().into_iter().for_each(MissingAbility::warn_once);
            findings.abilities.store(Arc::new(abilities));
            if abilities.hidden_shards && !before.hidden_shards {
                // The tracking links must go.
                self.recheck();
            }
            tried.insert(user);
            let is_settled = extent == Extent::Whole && !findings.outdated.load(Ordering::Acquire);
            findings.settled.store(is_settled, Ordering::Release);
        };
        let _ = timeout(LONGEST_TRIAL.min(self.timeout), learning).await;
    }

    /// Repeats a trial that had no answer, and keeps a reading of the server's clock from drifting. Never returns.
    pub(super) async fn follow_abilities(&self) {
        loop {
            sleep(TRIAL_INTERVAL).await;
            let topology = self.topology();
            let Some(node) = topology.primaries.first().filter(|_| topology.shape != Shape::Unknown) else { continue };
            self.learn_abilities(node, self.keyring.likeliest().as_ref()).await;
            if self.abilities().clock.is_none_or(|clock| clock.read.elapsed() < CLOCK_INTERVAL) {
                continue;
            }
            let asking = WatchConnection::open(self, node, Route::Usual, command(&["TIME"]));
            let time = timeout(LONGEST_TRIAL, asking).await.ok().and_then(Result::ok);
            let reading = time.and_then(|(_, time)| Clock::from_reply(&time));
            self.findings.abilities.rcu(|known| {
                let clock =
                    known.clock.map(|last| reading.unwrap_or(Clock { micros: last.now(), read: Instant::now() }));
                Abilities { clock, ..**known }
            });
        }
    }
}
