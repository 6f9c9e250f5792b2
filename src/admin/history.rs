//! The last few minutes, second by second, so that the status page opens with its plots already drawn.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::metrics::{Counter, Metrics, Snapshot, Timer};

const STEP: Duration = Duration::from_secs(1);
const MAX_POINTS: usize = 300;

/// One step. Counts are per second, and latencies in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Point {
    commands: f32,
    hits: f32,
    misses: f32,
    loads_avoided: f32,
    p50: Option<f32>,
    p99: Option<f32>,
}

impl Point {
    fn between(before: &Snapshot, after: &Snapshot, elapsed: Duration) -> Self {
        let rate =
            |total: fn(&Snapshot) -> u64| total(after).wrapping_sub(total(before)) as f32 / elapsed.as_secs_f32();
        let latency = after.timer(Timer::Request).since(before.timer(Timer::Request));
        let quantile = |quantile| latency.quantile(quantile).map(|seconds| seconds as f32);
        Self {
            commands: rate(|snapshot| snapshot.commands),
            hits: rate(|snapshot| snapshot.outcomes.hits()),
            misses: rate(|snapshot| snapshot.outcomes.misses()),
            loads_avoided: rate(|snapshot| snapshot.counter(Counter::LoadsAvoided)),
            p50: quantile(0.5),
            p99: quantile(0.99),
        }
    }
}

#[derive(Default)]
pub struct History {
    points: Mutex<VecDeque<Point>>,
}

impl History {
    /// Oldest first.
    pub async fn points(&self) -> VecDeque<Point> {
        self.points.lock().await.clone()
    }

    /// Adds a point at each step, for ever.
    pub async fn follow(&self, metrics: &Metrics) {
        let mut before = metrics.snapshot();
        loop {
            let began = Instant::now();
            sleep(STEP).await;
            let after = metrics.snapshot();
            self.push(Point::between(&before, &after, began.elapsed())).await;
            before = after;
        }
    }

    async fn push(&self, point: Point) {
        let mut points = self.points.lock().await;
        if points.len() == MAX_POINTS {
            points.pop_front();
        }
        points.push_back(point);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::{Outcome, Pattern};

    const IDLE: Point = Point { commands: 0.0, hits: 0.0, misses: 0.0, loads_avoided: 0.0, p50: None, p99: None };

    #[test]
    fn a_point_holds_the_rates_of_its_own_step() {
        let metrics = Metrics::new(true, 0);
        let recorder = metrics.recorder();
        recorder.commands(1_000);
        recorder.latency(Timer::Request, Duration::from_millis(1), 1_000);
        let before = metrics.snapshot();
        recorder.commands(10);
        recorder.outcome(Pattern::MemoGet, Outcome::Stale, None);
        recorder.add(Counter::LoadsAvoided, 4);
        let point = Point::between(&before, &metrics.snapshot(), Duration::from_secs(2));
        assert_eq!(point, Point { commands: 5.0, hits: 0.5, loads_avoided: 2.0, ..IDLE });
    }

    #[tokio::test]
    async fn only_the_newest_points_are_kept() {
        let history = History::default();
        for step in 0..MAX_POINTS + 5 {
            history.push(Point { commands: step as f32, ..IDLE }).await;
        }
        let points = history.points().await;
        assert_eq!((points.len(), points[0].commands), (MAX_POINTS, 5.0));
    }
}
