//! How following is going, for the log, the status page and the metrics.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::TICK;
use crate::config::Follow;

const LAG_LOGGED: Duration = Duration::from_secs(10);
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// What the proxy that reads the stream tells the others.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Report {
    pub lag_millis: u64,
    /// Why changes are late or may be missed.
    pub problem: Option<String>,
}

pub struct Status {
    /// The URL, without credentials.
    pub source: String,
    pub slot: String,
    state: Mutex<State>,
}

struct State {
    /// All that was committed before this moment has been applied.
    caught_up_to: Instant,
    problem: Option<String>,
    is_reader: bool,
    lag_logged_at: Option<Instant>,
}

impl Status {
    pub fn new(follow: &Follow) -> Self {
        let state = State { caught_up_to: Instant::now(), problem: None, is_reader: false, lag_logged_at: None };
        Self { source: follow.server.to_string(), slot: follow.slot.clone(), state: Mutex::new(state) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Progress is sampled once a tick, so that much is no lag.
    pub fn lag(&self) -> Duration {
        self.state().caught_up_to.elapsed().saturating_sub(TICK)
    }

    pub fn problem(&self) -> Option<String> {
        self.state().problem.clone()
    }

    /// Whether this proxy has the turn to read the stream.
    pub fn is_reader(&self) -> bool {
        self.state().is_reader
    }

    pub(super) fn set_reader(&self, is_reader: bool) {
        self.state().is_reader = is_reader;
    }

    pub(super) fn catch_up_to(&self, moment: Instant) {
        self.state().caught_up_to = moment;
    }

    pub(super) fn set_problem(&self, problem: Option<String>) {
        let earlier = std::mem::replace(&mut self.state().problem, problem.clone());
        match problem {
            _ if problem == earlier => {}
            Some(problem) => tracing::error!("changes in Postgres may not reach the cache: {problem}"),
            None => tracing::info!("changes in Postgres reach the cache again"),
        }
    }

    pub(super) fn report(&self) -> Report {
        Report { lag_millis: self.lag().as_millis() as u64, problem: self.problem() }
    }

    /// Takes over another proxy's view. One that has just started knows of no lag, which does not end this one's.
    pub(super) fn adopt(&self, report: Report) {
        let lag = Duration::from_millis(report.lag_millis);
        if report.problem.is_none() || lag > self.lag() {
            self.catch_up_to(Instant::now().checked_sub(lag).unwrap_or_else(Instant::now));
        }
        self.set_problem(report.problem);
    }

    pub(super) fn log_lag(&self) {
        let lag = self.lag();
        let logged_at = &mut self.state().lag_logged_at;
        if lag >= LAG_LOGGED && logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(lag_seconds = lag.as_secs(), "the cache lags behind Postgres");
        } else if lag < TICK && logged_at.take().is_some() {
            tracing::info!("the cache has caught up with Postgres");
        }
    }
}
