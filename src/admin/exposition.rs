//! `/metrics`: the proxy's numbers in Prometheus's text format.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::{Registry, Unit};

use super::{Admin, Following};
use crate::metrics::{Counter, Gauge, OriginResult, Outcome, Outcomes, Pattern, Snapshot, Timer};

type Labels<'a> = Vec<(&'static str, &'a str)>;

/// Everything that one scrape reports.
#[derive(Debug)]
pub struct Scrape {
    snapshot: Snapshot,
    counting: bool,
    ready: bool,
    ledger_reach: Option<Duration>,
    started: SystemTime,
    warm_runs: Vec<WarmRun>,
    following: Vec<Following>,
}

#[derive(Debug)]
struct WarmRun {
    /// The job's position, from 1. Its name would put keys in a label.
    number: String,
    /// None for a job that has never been able to start.
    at: Option<SystemTime>,
    seconds: f64,
    succeeded: bool,
}

impl Scrape {
    pub async fn take(admin: &Admin) -> Self {
        let (readiness, ledger_reach) = tokio::join!(admin.readiness(), admin.ledger_reach());
        let overview = admin.inspect.overview();
        let warm_runs = overview.warm_jobs.into_iter().enumerate().filter_map(|(index, job)| {
            (job.last_run.is_some() || job.error.is_some()).then(|| WarmRun {
                number: (index + 1).to_string(),
                at: job.last_run,
                seconds: job.duration.as_secs_f64(),
                succeeded: job.error.is_none(),
            })
        });
        Self {
            snapshot: admin.metrics.snapshot(),
            counting: admin.metrics.is_enabled(),
            ready: readiness.is_ok(),
            ledger_reach,
            started: admin.started,
            warm_runs: warm_runs.collect(),
            following: overview.following,
        }
    }

    pub fn into_text(self) -> Result<String, fmt::Error> {
        let mut registry = Registry::default();
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry)?;
        Ok(text)
    }

    fn encode_process(&self, out: &mut Families) -> fmt::Result {
        let version = vec![("version", env!("CARGO_PKG_VERSION"))];
        out.gauges("larder_build_info", "Always 1, with the version as a label", [(version, 1)])?;
        out.gauge("process_start_time_seconds", "When the process started, in Unix time", unix_time(self.started))?;
        resident_bytes().map_or(Ok(()), |bytes| out.gauge("process_resident_memory_bytes", "Resident memory", bytes))
    }

    fn encode_state(&self, out: &mut Families) -> fmt::Result {
        out.gauge("larder_backend_up", "1 if the back end answers and larder is not draining", u64::from(self.ready))?;
        if let Some(reach) = self.ledger_reach {
            let help = "How far back invalidations are on record; a tagged value that is unread for longer reloads";
            out.gauge("larder_ledger_reach_seconds", help, reach.as_secs_f64())?;
        }
        for gauge in Gauge::ALL {
            out.gauge(&format!("larder_{}", gauge.name()), gauge.help(), self.snapshot.gauge(gauge))?;
        }
        let warm = |value: fn(&WarmRun) -> f64| {
            self.warm_runs.iter().map(move |run| (vec![("warm_job", run.number.as_str())], value(run)))
        };
        out.gauges(
            "larder_warm_last_run_timestamp_seconds",
            "When a warm job last ran",
            warm(|run| run.at.map_or(0.0, unix_time)),
        )?;
        out.gauges("larder_warm_last_run_duration_seconds", "How long that run took", warm(|run| run.seconds))?;
        out.gauges("larder_warm_last_run_success", "1 if that run succeeded", warm(|run| run.succeeded.into()))
    }

    fn encode_following(&self, out: &mut Families) -> fmt::Result {
        let each = |value: fn(&Following) -> f64| {
            self.following.iter().map(move |it| (vec![("source", &*it.source), ("slot", &*it.slot)], value(it)))
        };
        out.gauges("larder_follow_lag_seconds", "How far the cache is behind Postgres", each(|it| it.lag_seconds))?;
        let is_up = each(|it| it.problem.is_none().into());
        out.gauges("larder_follow_up", "1 unless a fault or the set-up keeps changes from the cache", is_up)
    }

    fn encode_counts(&self, out: &mut Families) -> fmt::Result {
        let Snapshot { commands, outcomes, rules, .. } = &self.snapshot;
        out.counters("larder_commands", "Requests received, larder's own and forwarded", [(vec![], *commands)])?;
        out.counters("larder_outcomes", "larder's commands, by how they ended", outcome_series(outcomes, None))?;
        let by_rule = rules.iter().flat_map(|(rule, totals)| outcome_series(&totals.outcomes, Some(rule)));
        out.counters("larder_rule_outcomes", "Commands that matched a rule, by how they ended", by_rule)?;
        let origins = rules.iter().filter(|(_, totals)| totals.origin_requests() > 0).flat_map(|(rule, totals)| {
            OriginResult::ALL.map(|result| (vec![("rule", &**rule), ("result", result.name())], totals.origin(result)))
        });
        out.counters("larder_origin_requests", "Requests to origins, by rule and result", origins)?;
        for counter in Counter::ALL {
            // Prometheus wants the unit last, where `INFO` reads better with it first.
            let name = if counter == Counter::BytesSaved { "saved_bytes" } else { counter.name() };
            out.counters(&format!("larder_{name}"), counter.help(), [(vec![], self.snapshot.counter(counter))])?;
        }
        for timer in Timer::ALL {
            let name = format!("larder_{}", timer.name());
            let histogram = self.snapshot.timer(timer);
            let mut encoder =
                out.0.encode_descriptor(&name, timer.help(), Some(&Unit::Seconds), MetricType::Histogram)?;
            encoder.encode_histogram::<NoLabelSet>(histogram.sum, histogram.count(), &histogram.buckets(), None)?;
        }
        Ok(())
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut out = Families(encoder);
        self.encode_process(&mut out)?;
        self.encode_state(&mut out)?;
        self.encode_following(&mut out)?;
        if self.counting { self.encode_counts(&mut out) } else { Ok(()) }
    }
}

/// The pairs that have happened. A read's common outcomes and every error also start at zero, because `rate()` misses
/// the first increase of a series that appears with it, and a hit rate without a series of hits is blank rather than 0.
/// Under a rule, that holds for the commands that it has seen.
fn outcome_series<'a>(outcomes: &'a Outcomes, rule: Option<&'a str>) -> impl Iterator<Item = (Labels<'a>, u64)> {
    let starts_at_zero = |pattern, outcome| {
        matches!(
            (pattern, outcome),
            (Pattern::MtGet, Outcome::Modified | Outcome::Unchanged | Outcome::Missing)
                | (
                    Pattern::MemoGet | Pattern::MemoMGet | Pattern::BucketGet | Pattern::CachedGet,
                    Outcome::Hit | Outcome::Miss
                )
                | (_, Outcome::Error)
        )
    };
    let is_listed =
        move |pattern| rule.is_none() || outcomes.iter().any(|(seen, _, count)| seen == pattern && count > 0);
    outcomes
        .iter()
        .filter(move |&(pattern, outcome, count)| count > 0 || (starts_at_zero(pattern, outcome) && is_listed(pattern)))
        .map(move |(pattern, outcome, count)| {
            let mut labels = Labels::from_iter(rule.map(|rule| ("rule", rule)));
            labels.extend([("command", pattern.name()), ("outcome", outcome.name())]);
            (labels, count)
        })
}

/// Writes one whole metric family at a time.
struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        series.into_iter().try_for_each(|(labels, value)| {
            family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    fn gauges<'a, V: EncodeGaugeValue>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, V)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        series.into_iter().try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl EncodeGaugeValue) -> fmt::Result {
        self.gauges(name, help, [(vec![], value)])
    }
}

fn unix_time(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

/// `None` where there is no Linux `/proc`.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
