//! Connecting, and finding where in the stream to go on.

use std::pin::pin;
use std::time::Duration;

use tokio::time::timeout;

use super::backlog::Backlog;
use super::cache::{Cache, Checkpoint};
use super::catalog::{Catalog, Outline};
use super::error::{Error, Result};
use super::postgres::{ChangeStream, Connection, Lsn, Mode, Xid, connect};
use super::reader::{Reader, Source, describe_problems};
use super::server::{Server, identify};
use super::status::Status;
use crate::config::Follow;

const SLOW_CREATION: Duration = Duration::from_secs(3);
/// The transactions that may have committed before a fresh start, and not show yet.
const MAYBE_COMMITTED: &str = "SELECT to_json(ARRAY (SELECT backend_xid::text::int8 FROM pg_stat_activity \
    WHERE backend_xid IS NOT NULL AND current_setting('synchronous_standby_names') <> ''))";

pub async fn start<'a>(follow: &'a Follow, cache: &'a Cache<'a>, status: &'a Status) -> Result<Reader<'a>> {
    let mut sql = connect(&follow.server, Mode::Queries).await?;
    let server = Server::read(&mut sql, &follow.slot).await?;
    if let Some(problem) = server.problems(&follow.slot).first() {
        return Err(Error::new(problem));
    }
    let catalog = Catalog::read(&mut sql, &server, follow).await?;
    if catalog.publication.is_none() {
        cache.start_over("the publication has gone").await?;
        server.advance_slot(&mut sql, &follow.slot).await?;
        return Err(Error::new(describe_problems(&catalog, follow).unwrap_or_default()));
    }

    let mut replication = connect(&follow.server, Mode::Replication).await?;
    let confirmed = {
        let mut opening = pin!(server.open_slot(&mut replication, &follow.slot));
        if let Ok(outcome) = timeout(SLOW_CREATION, &mut opening).await {
            outcome?
        } else {
            status.set_problem(Some("creating the slot waits for Postgres's open transactions to end".into()));
            opening.await?
        }
    };
    let (history, end) = identify(&mut replication).await?;
    let outline = Outline::of(&catalog, follow);
    let resumed = match resume(cache.checkpoint().await?, confirmed, &history, end) {
        Ok(earlier) => outline.gap_since(&earlier.outline, &catalog, &mut sql).await.map_or(Ok(earlier.position), Err),
        Err(reason) => Err(reason.to_owned()),
    };
    let backlog = match resumed {
        Ok(position) => Backlog::new(position, follow.repeat_after),
        Err(reason) => afresh(&mut sql, end.max(confirmed.unwrap_or(0)), follow, &reason).await?,
    };
    let stream = ChangeStream::start(replication, &follow.slot, &follow.publication, backlog.received()).await?;
    tracing::info!("this proxy is following Postgres");
    Ok(Reader::new(follow, cache, status, Source { sql, stream, server, history, catalog, outline }, backlog))
}

/// The checkpoint, if the slot has all that came after it. Otherwise why not.
fn resume(
    checkpoint: Option<Checkpoint>,
    confirmed: Option<Lsn>,
    history: &str,
    end: Lsn,
) -> Result<Checkpoint, &'static str> {
    let confirmed = confirmed.ok_or("the slot is new, or was lost")?;
    let checkpoint = checkpoint.ok_or("Redis has no record of which changes it has had")?;
    if checkpoint.history != history || checkpoint.position > end {
        Err("Postgres has been restored or replaced")
    } else if checkpoint.position < confirmed {
        Err("the slot has moved past changes that Redis has no record of")
    } else {
        Ok(checkpoint)
    }
}

/// Ending every tagged entry stands for all that is before `position`.
async fn afresh(sql: &mut Connection, position: Lsn, follow: &Follow, reason: &str) -> Result<Backlog> {
    let mut backlog = Backlog::new(position, follow.repeat_after);
    backlog.end_everything(reason, &[]);
    let xids: Vec<Xid> = sql.json(MAYBE_COMMITTED).await?;
    if !xids.is_empty() {
        backlog.end_everything(reason, &xids);
    }
    Ok(backlog)
}
