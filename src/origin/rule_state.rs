//! What all of a proxy's threads remember of a rule's origin, across reloads.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::http::{Content, Failure, FetchError, Fetched, Freshness, Records};
use super::lifetimes;
use crate::config::{KeyRule, Lifetime, Namespace, Section, SeriesRule};
use crate::metrics::OriginResult;

const DEFAULT_PAUSE: Duration = Duration::from_secs(1);
/// One key's long `Retry-After` may be about that key alone, so the others try again sooner.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const BETWEEN_WARNINGS: Duration = Duration::from_hours(1);

#[derive(Default)]
struct State {
    paused_until: Option<Instant>,
    warned_of_unkept: Option<Instant>,
}

fn with_state<T>(rule: &Namespace, change: impl FnOnce(&mut State) -> T) -> T {
    static STATES: Mutex<BTreeMap<(Section, usize), State>> = Mutex::new(BTreeMap::new());
    change(STATES.lock().unwrap_or_else(PoisonError::into_inner).entry((rule.section, rule.label.id)).or_default())
}

pub fn note_failure(rule: &Namespace, error: &FetchError) {
    if error.kind == Failure::TooManyRequests {
        let until = Some(Instant::now() + error.retry_after.unwrap_or(DEFAULT_PAUSE).min(LONGEST_PAUSE));
        with_state(rule, |state| state.paused_until = state.paused_until.max(until));
    }
}

pub fn check_not_paused(rule: &Namespace) -> Result<(), FetchError> {
    let left = with_state(rule, |state| state.paused_until?.checked_duration_since(Instant::now()));
    left.map_or(Ok(()), |left| {
        let seconds = left.as_millis().div_ceil(1000);
        let message = format!("the origin replied 429 Too Many Requests, so this rule is paused for up to {seconds}s");
        Err(FetchError { kind: Failure::Paused, ..FetchError::new(message) })
    })
}

/// How a key's request counts. The log hears of an answer that the origin does not let the rule keep.
pub fn note_value(rule: &KeyRule, fetched: &Fetched) -> OriginResult {
    match fetched.content {
        Content::Absent if rule.absent.is_zero() => OriginResult::Absent,
        _ if lifetimes::of_key(rule, fetched).is_none() => note_unkept(&rule.namespace, &fetched.freshness),
        Content::Value(_) => OriginResult::Ok,
        Content::NotModified => OriginResult::NotModified,
        Content::Absent => OriginResult::Absent,
    }
}

/// The same for a series.
pub fn note_records(rule: &SeriesRule, fetched: &Records) -> OriginResult {
    let is_unkept = lifetimes::of_series(rule, fetched).closed == Lifetime::For(Duration::ZERO);
    let is_by_choice = fetched.is_doubtful && rule.open == Some(Duration::ZERO);
    if is_unkept && !is_by_choice { note_unkept(&rule.namespace, &fetched.freshness) } else { OriginResult::Ok }
}

fn note_unkept(rule: &Namespace, responses: &[Freshness]) -> OriginResult {
    let is_due = with_state(rule, |state| {
        state.warned_of_unkept.take_if(|time| time.elapsed() >= BETWEEN_WARNINGS);
        state.warned_of_unkept.is_none().then(|| state.warned_of_unkept = Some(Instant::now())).is_some()
    });
    if is_due {
        let cause = if responses.iter().any(|said| said.forbids_storing) {
            "its Cache-Control says no-store or private"
        } else {
            "it has no lifetime left by its Cache-Control, Expires, Age, Date or Vary, or came by a temporary redirect"
        };
        let remedy = r#"set cache-control = "ignore" to keep it anyway"#;
        tracing::warn!("the origin's response is not kept: {cause}; {remedy}");
    }
    OriginResult::NotKept
}
