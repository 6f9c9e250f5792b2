//! Loading from HTTP origins, as one more caller of the patterns.

mod flights;
mod http;
pub mod keys;
mod lifetimes;
mod outage;
mod rule_state;
pub mod series;
pub mod warm;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;

use crate::config::{Namespace, Origin};
use crate::metrics::{OriginResult, Timer};
use crate::patterns::lease::Change;
use crate::patterns::{Caller, Result};
use crate::resp::Frame;
use http::{FetchError, Fetcher};

/// For each rule and worker thread. Further requests wait their turn, and further loads are refused.
const MOST_REQUESTS: usize = 256;
const MOST_LOADS: usize = 10_000;
/// A caller whose loads keep being invalidated gets `busy` after this many more, to spare the origin.
const MOST_RELOADS: usize = 4;
const SHORTEST_RENEWAL: Duration = Duration::from_millis(5);
/// What follows this in an error is the back end's own reply.
const NOT_STORED: &str = "cannot store what was loaded: ";

/// One worker thread's loads.
pub struct Loader {
    fetcher: Fetcher,
    /// By the rule's id, so that an origin that hangs holds up no other rule.
    quotas: RefCell<HashMap<usize, Rc<Quota>>>,
    load_ended: Notify,
}

struct Quota {
    requests: Semaphore,
    loads: Cell<usize>,
}

impl Loader {
    pub fn new(max_response_size: usize) -> Rc<Self> {
        Rc::new(Self {
            fetcher: Fetcher::new(max_response_size),
            quotas: RefCell::default(),
            load_ended: Notify::new(),
        })
    }

    pub async fn idle(&self) {
        while self.quotas.borrow().values().any(|quota| quota.loads.get() > 0) {
            self.load_ended.notified().await;
        }
    }

    fn quota(&self, rule: &Namespace) -> Rc<Quota> {
        let unused = || Rc::new(Quota { requests: Semaphore::new(MOST_REQUESTS), loads: Cell::new(0) });
        self.quotas.borrow_mut().entry(rule.label.id).or_insert_with(unused).clone()
    }

    /// Runs a load as a task of its own, so that it finishes even if the caller leaves. Its leases are
    /// renewed while it runs, and end with its error if it fails.
    fn start<T: 'static>(
        self: &Rc<Self>,
        rule: &Namespace,
        leases: Leases,
        load: impl Future<Output = std::result::Result<T, FetchError>> + 'static,
    ) -> JoinHandle<Result<T>> {
        let loader = self.clone();
        let quota = self.quota(rule);
        let admitted = quota.loads.replace(quota.loads.get() + 1) < MOST_LOADS;
        tokio::task::spawn_local(async move {
            let outcome = tokio::select! {
                outcome = load, if admitted => outcome,
                () = leases.keep(), if admitted => Err(FetchError::new("the lease ended")),
                else => Err(FetchError::new(format!("over {MOST_LOADS} loads of this rule are in flight"))),
            };
            if let Err(error) = &outcome {
                let change = match error.backoff() {
                    Some(backoff) => Change::Fail { message: error.message.as_bytes(), backoff },
                    None => Change::GiveUp,
                };
                leases.change(change).await;
            }
            quota.loads.set(quota.loads.get() - 1);
            loader.load_ended.notify_waiters();
            outcome.map_err(|error| load_failed(&error))
        })
    }

    /// Makes one request when its turn comes, and counts it.
    async fn request<T>(
        &self,
        caller: &Caller,
        rule: &Namespace,
        fetch: impl Future<Output = std::result::Result<T, FetchError>>,
        result_of: impl FnOnce(&T) -> OriginResult,
    ) -> std::result::Result<T, FetchError> {
        let quota = self.quota(rule);
        rule_state::check_not_paused(rule)?;
        let _turn = quota.requests.acquire().await;
        rule_state::check_not_paused(rule)?;
        let began = Instant::now();
        let fetched = fetch.await;
        caller.recorder().latency(Timer::Origin, began.elapsed(), 1);
        caller.recorder().origin(&rule.label, fetched.as_ref().map_or(OriginResult::Failed, result_of));
        if let Err(error) = &fetched {
            rule_state::note_failure(rule, error);
            tracing::warn!(rule = &*rule.label.text, cause = error.message, "a load failed");
        }
        fetched
    }
}

/// The leases that one load holds on a key or a series.
struct Leases {
    caller: Caller,
    name: Bytes,
    tokens: Vec<Bytes>,
    length: Duration,
}

impl Leases {
    fn none(caller: &Caller) -> Self {
        let caller = Caller::background(caller.tenant.clone());
        Self { caller, name: Bytes::new(), tokens: Vec::new(), length: Duration::from_hours(1) }
    }

    async fn change(&self, change: Change<'_>) {
        join_all(self.tokens.iter().map(|token| change.apply(&self.caller, &self.name, token))).await;
    }

    /// Never returns: a token stays good even if its lease is lost.
    async fn keep(&self) {
        loop {
            tokio::time::sleep((self.length / 3).max(SHORTEST_RENEWAL)).await;
            self.change(Change::Renew(Some(self.length))).await;
        }
    }
}

fn origin_of(rule: &Namespace) -> std::result::Result<&Origin, FetchError> {
    rule.origin.as_ref().ok_or_else(|| FetchError::new("the rule has no url"))
}

fn load_failed(error: &FetchError) -> Frame {
    Frame::from_error(format!("LOADFAILED {}", error.message))
}

fn not_stored(reply: Frame) -> FetchError {
    FetchError::new(format!("{NOT_STORED}{}", reply.string()))
}

/// Waits for a load that this caller started. None if the wait ends first.
async fn outcome_of<T>(
    load: JoinHandle<Result<T>>,
    caller: &Caller,
    name: &[u8],
    deadline: Option<Instant>,
) -> Result<Option<T>> {
    let Some(deadline) = deadline else { return Ok(None) };
    caller.park(name, deadline, load).await.and_then(std::result::Result::ok).transpose()
}
