//! Once a tick: how far behind Postgres the cache is, and which position to confirm.

use std::collections::VecDeque;
use std::time::Instant;

use serde::Deserialize;

use super::error::Result;
use super::postgres::{Connection, Lsn, Xid};
use super::server::MAY_COUNT_AS_REPLICA;

/// Without later samples the lag only seems longer.
const MOST_SAMPLES: usize = 3600;

#[derive(Default)]
pub struct Progress {
    /// The end of Postgres's log at moments that the cache has not caught up to.
    samples: VecDeque<(Lsn, Instant)>,
    /// A finished position, and the transactions that must end before it is confirmed.
    held: Option<(Lsn, Vec<Xid>)>,
}

#[derive(Deserialize)]
struct Sample {
    end: Lsn,
    running: Vec<Xid>,
}

impl Progress {
    /// Takes a sample, and gives the position that may be confirmed.
    ///
    /// Where Postgres takes larder for a synchronous replica, confirming a position would release the commits before it
    /// that wait for a real one. So it is held until the transactions that were running have ended.
    pub async fn sample(&mut self, sql: &mut Connection, finished: Option<Lsn>) -> Result<Option<Lsn>> {
        let query = format!(
            "SELECT json_build_object('end', pg_current_wal_flush_lsn() - '0/0', 'running', ARRAY (
                SELECT backend_xid::text::int8 FROM pg_stat_activity
                WHERE backend_xid IS NOT NULL AND {MAY_COUNT_AS_REPLICA}))"
        );
        let now = Instant::now();
        let Sample { end, running } = sql.json(&query).await?;
        if self.samples.len() < MOST_SAMPLES {
            self.samples.push_back((end, now));
        }
        if running.is_empty() {
            self.held = None;
            return Ok(finished);
        }
        let released = self.held.take_if(|(_, xids)| !xids.iter().any(|xid| running.contains(xid)));
        if self.held.is_none() {
            self.held = finished.map(|position| (position, running));
        }
        Ok(released.map(|(position, _)| position))
    }

    /// The latest sampled moment whose commits have now all been applied.
    pub fn reach(&mut self, applied: Lsn) -> Option<Instant> {
        std::iter::from_fn(|| self.samples.pop_front_if(|(end, _)| *end <= applied)).last().map(|(_, moment)| moment)
    }
}
