//! Waking the tasks that watch the back end, when a request suggests that it has changed.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// The shortest time between two of a task's questions, however many failures prompt them.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct RefreshTrigger(watch::Sender<()>);

impl RefreshTrigger {
    pub fn trigger(&self) {
        self.0.send_replace(());
    }

    pub fn timer(&self) -> PollTimer {
        PollTimer(self.0.subscribe())
    }
}

pub struct PollTimer(watch::Receiver<()>);

impl PollTimer {
    /// Ends early if it has been triggered since the last pause.
    pub async fn pause(&mut self, interval: Duration) {
        sleep(SHORTEST_PAUSE).await;
        let _ = timeout(interval.saturating_sub(SHORTEST_PAUSE), self.0.changed()).await;
    }
}
