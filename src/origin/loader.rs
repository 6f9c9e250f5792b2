//! Running loads: each is a task of its own, which holds its leases until it ends.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::future::{LocalBoxFuture, join_all};
use tokio::sync::{Notify, Semaphore};
use tracing::Instrument;

use super::http::{FetchError, Fetcher};
use super::rule_state;
use crate::backend::is_outage;
use crate::config::{Namespace, Origin};
use crate::leasing::Store;
use crate::metrics::{OriginResult, Timer};
use crate::patterns::lease::{Change, LeaseChange};
use crate::patterns::{Ending, Lease, Loaded, Result, Verdict};
use crate::resp::{Frame, Protocol};
use crate::tenant::Tenant;

/// For each rule and worker thread. Further requests wait their turn, and further loads are refused.
const MOST_REQUESTS: usize = 256;
const MOST_LOADS: usize = 10_000;
const SHORTEST_RENEWAL: Duration = Duration::from_millis(5);

/// A load that has begun. It goes on if this is dropped.
pub type Load<T> = LocalBoxFuture<'static, Result<T>>;

/// What one request to an origin has found. It is newer than the question of the caller that began it.
pub struct Product {
    pub result: Loaded,
    /// Whether its token was still good.
    pub is_accepted: bool,
    /// Whether Redis refused it, for a change that came during the load.
    pub is_overtaken: bool,
    pub is_kept: bool,
}

impl Product {
    /// A back end that is down or full does not make a load fail.
    pub(super) async fn store(
        tenant: &Rc<Tenant>,
        ending: &dyn Ending,
        result: Loaded,
    ) -> std::result::Result<Self, FetchError> {
        let verdict = match Store::run(tenant, ending).await {
            Ok(ended) => Store::reaches_redis(ending).then_some(ended.verdict),
            Err(error) if is_outage(&error) || error.is_error_with("OOM") => None,
            Err(error) => return Err(not_stored(error)),
        };
        let (is_accepted, is_overtaken) = (verdict == Some(Verdict::Accepted), verdict == Some(Verdict::Unstored));
        Ok(Self { result, is_accepted, is_overtaken, is_kept: is_accepted && ending.keeps_its_result() })
    }
}

/// One worker thread's loads.
pub struct Loader {
    pub(super) fetcher: Fetcher,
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
    pub(super) fn start<T: 'static>(
        self: &Rc<Self>,
        rule: &Namespace,
        leases: Leases,
        load: impl Future<Output = std::result::Result<T, FetchError>> + 'static,
    ) -> Load<T> {
        let loader = self.clone();
        let quota = self.quota(rule);
        let admitted = quota.loads.replace(quota.loads.get() + 1) < MOST_LOADS;
        let running = async move {
            let outcome = tokio::select! {
                outcome = load, if admitted => outcome,
                () = leases.keep(), if admitted => Err(FetchError::new("the lease ended")),
                else => Err(FetchError::new(format!("over {MOST_LOADS} loads of this rule are in flight"))),
            };
            if let Err(error) = &outcome {
                let change = match error.backoff() {
                    Some(backoff) => Change::Fail { message: error.message.clone().into(), backoff },
                    None => Change::GiveUp,
                };
                leases.end(&change).await;
            }
            quota.loads.set(quota.loads.get() - 1);
            loader.load_ended.notify_waiters();
            outcome.map_err(|error| Frame::from_error(format!("LOADFAILED {}", error.message)))
        };
        let task = tokio::task::spawn_local(running.instrument(tracing::warn_span!("load", rule = &*rule.label.text)));
        Box::pin(async { task.await.unwrap_or_else(|_| Err(Frame::from_error("ERR larder is stopping"))) })
    }

    /// Makes one request when its turn comes, and counts it.
    pub(super) async fn request<T>(
        &self,
        tenant: &Tenant,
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
        tenant.recorder().latency(Timer::Origin, began.elapsed(), 1);
        tenant.recorder().origin(&rule.label, fetched.as_ref().map_or(OriginResult::Failed, result_of));
        if let Err(error) = &fetched {
            rule_state::note_failure(rule, error);
            tracing::warn!(cause = error.message, "a load failed");
        }
        fetched
    }
}

/// The leases that one load holds on a key or a series.
pub(super) struct Leases {
    pub tenant: Rc<Tenant>,
    pub held: Vec<Lease>,
    pub length: Duration,
}

impl Leases {
    fn changes(&self, change: &Change) -> impl Iterator<Item = LeaseChange> {
        self.held.iter().map(|lease| LeaseChange { lease: lease.clone(), change: change.clone() })
    }

    async fn end(&self, change: &Change) {
        join_all(self.changes(change).map(async |abort| drop(Store::run(&self.tenant, &abort).await))).await;
    }

    /// Never returns: a token stays good even if its lease is lost.
    async fn keep(&self) {
        let renew = async |renewal| drop(Store::renew(&self.tenant, Protocol::Resp2, &renewal, None).await);
        loop {
            tokio::time::sleep((self.length / 3).max(SHORTEST_RENEWAL)).await;
            join_all(self.changes(&Change::Renew(Some(self.length))).map(&renew)).await;
        }
    }
}

pub(super) fn origin_of(rule: &Namespace) -> std::result::Result<&Origin, FetchError> {
    rule.origin.as_ref().ok_or_else(|| FetchError::new("the rule has no url"))
}

pub(super) fn not_stored(reply: Frame) -> FetchError {
    FetchError::new(format!("cannot store what was loaded: {}", reply.string()))
}
