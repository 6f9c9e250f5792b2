//! Warm jobs. Every proxy offers to run each job, and a record in Redis lets one of them do it.

use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::loader::Loader;
use crate::backend::layout::{Companion, companion};
use crate::backend::{Call, Ledger, script};
use crate::config::{Rules, WarmJob, WarmRange};
use crate::leasing::{Caller, Looked, Place};
use crate::patterns::buckets::BucketGet;
use crate::patterns::memoget::{Found, MemoGet};
use crate::patterns::{Lookup, Result, WaitOptions, millis};
use crate::resp::Frame;
use crate::stored::digest;
use crate::units::Time;

/// A run whose proxy dies is taken over after this long.
const CLAIM: Duration = Duration::from_secs(6);
/// How often a proxy that is not running a job asks how it is going.
const GLANCE: Duration = Duration::from_secs(1);
/// A sidecar often starts before its origin, so an unfinished run is tried again, after a pause that doubles.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
const TARGETS_AT_ONCE: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub name: String,
    pub last_run: Option<SystemTime>,
    pub duration: Duration,
    pub error: Option<String>,
}

/// How each job last went, on whichever proxy, in the configuration's order.
#[derive(Default)]
pub struct Statuses(Mutex<Vec<Status>>);

impl Statuses {
    pub fn all(&self) -> Vec<Status> {
        self.change(|all| all.clone())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Vec<Status>) -> T) -> T {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Runs the jobs of `rules` until it is dropped.
pub async fn run(loader: Rc<Loader>, caller: Caller, rules: Arc<Rules>, statuses: &Statuses) {
    let not_yet_run = |job: &WarmJob| Status { name: job.name.clone(), ..Status::default() };
    statuses.change(|all| *all = rules.warm.iter().map(not_yet_run).collect());
    let schedules = rules.warm.iter().enumerate().map(|(index, job)| {
        let mut runner = Runner::new(&loader, &caller, &rules, job);
        async move {
            loop {
                let outcome = runner.take_turn().await;
                let pause = outcome.as_ref().map_or(GLANCE, |(pause, _)| GLANCE.min(*pause));
                statuses.change(|all| match outcome {
                    Ok((_, status)) => all[index] = status,
                    Err(error) => {
                        let cause = error.string();
                        if all[index].error.replace(cause.clone()).is_none() {
                            tracing::warn!(job = job.name, cause, "a warm job cannot run");
                        }
                    }
                });
                tokio::time::sleep(pause).await;
            }
        }
    });
    join_all(schedules).await;
    std::future::pending().await
}

#[derive(PartialEq, Eq)]
enum State {
    Mine,
    RunningElsewhere,
    Idle,
}

struct Runner<'a> {
    loader: &'a Rc<Loader>,
    caller: &'a Caller,
    rules: &'a Rules,
    job: &'a WarmJob,
    record: Vec<u8>,
    name: u64,
    is_new: bool,
    retry: Duration,
}

impl<'a> Runner<'a> {
    fn new(loader: &'a Rc<Loader>, caller: &'a Caller, rules: &'a Rules, job: &'a WarmJob) -> Self {
        // Named for what the job does, so that an edited job runs at once.
        let width = |range: &WarmRange| {
            range.resolve(Time::now(), None).map(|(_, width)| width.to_string()).unwrap_or_default()
        };
        let range = job.range.as_ref().map(|range| format!("{} {} {}", range.from, range.to, width(range)));
        let definition = format!("{:?} {:?} {range:?} {:?}", job.keys, job.series, job.every);
        let record = companion(Companion::WarmJob, &digest(definition.as_bytes()));
        Self { loader, caller, rules, job, record, name: fastrand::u64(..), is_new: true, retry: FIRST_RETRY }
    }

    /// Runs the job if it is due and nobody else does. Gives the time until it is due, and how it last went.
    async fn take_turn(&mut self) -> Result<(Duration, Status)> {
        let (state, pause, status) = self.tell("claim", CLAIM, Duration::ZERO, "").await?;
        if std::mem::take(&mut self.is_new) && state == State::Idle && status.error.is_none() {
            // The job is not due, but what it loaded may be gone. Only that costs a request.
            let _ = self.load(Duration::ZERO).await;
        }
        if state != State::Mine {
            return Ok((pause, status));
        }
        let began = Instant::now();
        let outcome = tokio::select! {
            outcome = self.load(self.horizon()) => outcome,
            () = self.stay_claimed() => Ok(false),
        };
        let interval = self.job.every + self.job.jitter.mul_f64(fastrand::f64());
        let (next, error) = match outcome {
            Ok(true) => {
                self.retry = FIRST_RETRY;
                (interval.saturating_sub(began.elapsed()), None)
            }
            // A lease that could not be had may be the last run's back-off, so that run's error stands.
            unfinished => {
                let error = unfinished.err().map(|error| error.string()).or(status.error);
                let next = interval.min(self.retry);
                self.retry = LONGEST_RETRY.min(self.retry * 2);
                (next, error)
            }
        };
        let (_, pause, status) = self.tell("finish", next, began.elapsed(), &error.unwrap_or_default()).await?;
        Ok((pause, status))
    }

    async fn stay_claimed(&self) {
        loop {
            tokio::time::sleep(CLAIM / 3).await;
            let _ = self.tell("claim", CLAIM, Duration::ZERO, "").await;
        }
    }

    async fn tell(
        &self,
        event: &str,
        span: Duration,
        took: Duration,
        error: &str,
    ) -> Result<(State, Duration, Status)> {
        let mut call = Call::on(script!("warm"), &self.record, &[], Ledger::Unused);
        call.text("event", event).text("runner", self.name.to_string()).number("span", millis(span));
        call.number("took", millis(took)).text("failure", error);
        let mut reply = self.caller.run(call).await.ok()?.children();
        let state = match reply.take_one().text() {
            b"mine" => State::Mine,
            b"idle" => State::Idle,
            _ => State::RunningElsewhere,
        };
        let [pause, ended, duration] =
            [(); 3].map(|()| Duration::from_millis(reply.take_integer().max(0).unsigned_abs()));
        let last_run = SystemTime::UNIX_EPOCH.checked_add(ended).filter(|_| !ended.is_zero());
        let error = Some(reply.take_one().string()).filter(|error| !error.is_empty());
        Ok((state, pause, Status { name: self.job.name.clone(), last_run, duration, error }))
    }

    /// Tries every target. Gives the first error, or else whether all are now warm.
    async fn load(&self, horizon: Duration) -> Result<bool> {
        let keys = stream::iter(&self.job.keys).map(|key| self.load_key(key, horizon));
        let series = stream::iter(&self.job.series).map(|name| self.load_series(name, horizon));
        let outcomes = keys.buffer_unordered(TARGETS_AT_ONCE).chain(series.buffer_unordered(TARGETS_AT_ONCE));
        outcomes.fold(Ok(true), async |so_far: Result<bool>, next| Ok(so_far? & next?)).await
    }

    /// What expires sooner than this would be gone before the next run has reloaded it.
    fn horizon(&self) -> Duration {
        self.job.every + self.job.jitter + self.job.every / 10
    }

    /// False if its lease was another's, or the result was refused.
    async fn load_key(&self, key: &[u8], horizon: Duration) -> Result<bool> {
        let rule = self.rules.key_rule(key);
        let read = Rc::new(MemoGet::new(key.to_vec().into(), WaitOptions::default(), rule).with_horizon(horizon));
        let mut looked = self.look(read.clone()).await?;
        let found = Found::meaning(&looked.answer)?;
        match self.loader.load_key(&self.caller.tenant, &read, &found, &mut looked.grants) {
            Some(load) => Ok(load.await?.is_accepted),
            None => Ok(matches!(found, Found::Hit(_) | Found::Absent)),
        }
    }

    async fn load_series(&self, name: &[u8], horizon: Duration) -> Result<bool> {
        let (Some(rule), Some(range)) = (self.rules.series_rule(name), &self.job.range) else { return Ok(true) };
        let (times, width) = range.resolve(Time::now(), rule.zone.as_ref()).map_err(Frame::from_error)?;
        let read = Rc::new(BucketGet::ahead(name.to_vec().into(), rule, times, width, horizon)?);
        let mut looked = self.look(read.clone()).await?;
        let gaps = read.gaps(&looked.answer)?;
        let load = self.loader.load_gaps(&self.caller.tenant, &read, &gaps, &mut looked.grants);
        let products = if let Some(load) = load { load.await? } else { Vec::new() };
        Ok(products.iter().all(|it| it.is_accepted) && gaps.iter().all(|gap| gap.token.is_some()))
    }

    /// Under `max-loads` it waits its turn for a place.
    async fn look(&self, lookup: Rc<dyn Lookup>) -> Result<Looked> {
        let looked = self.caller.look_at(lookup.clone(), None).await?;
        match Place::wait_for_lookup(self.caller.tenant.clone(), &*lookup).filter(|_| looked.is_unleased()) {
            Some(place) => self.caller.look_now(&[lookup], Vec::new(), Some(place.await)).await.swap_remove(0),
            None => Ok(looked),
        }
    }
}
