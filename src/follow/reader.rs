//! The loop that turns the stream into invalidations. Whatever arrives during one round is merged into the next.
//!
//! Any failure ends the reader. The next one goes on from the checkpoint, so nothing here is ever tried again.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use pg_walstream::{LogicalReplicationMessage as Message, Oid};
use tokio::time::{sleep, timeout_at};

use super::TICK;
use super::backlog::Backlog;
use super::cache::{Cache, Checkpoint};
use super::catalog::{Catalog, Outline};
use super::error::{Error, Result};
use super::postgres::{ChangeStream, Connection, Event, Snapshot};
use super::progress::Progress;
use super::relation::{Change, Relation};
use super::relations::Relations;
use super::server::Server;
use super::status::Status;
use super::tags::Tags;
use crate::config::Follow;

/// Between rounds, so that a busy database costs few calls.
const PAUSE: Duration = Duration::from_millis(1);
/// Between looks at a commit that does not show yet.
const LONGEST_POLL: Duration = Duration::from_millis(20);
/// The catalog is read each tick, or where that is slow, so as to take this small a part of the time.
const CATALOG_SHARE: u32 = 100;
const LONGEST_CATALOG_INTERVAL: Duration = Duration::from_secs(10);
/// As for Postgres's own subscribers.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const REASON_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The connections to Postgres, and what was found there.
pub struct Source {
    pub sql: Connection,
    pub stream: ChangeStream,
    pub server: Server,
    pub history: String,
    pub catalog: Catalog,
    pub outline: Outline,
}

pub struct Reader<'a> {
    follow: &'a Follow,
    cache: &'a Cache<'a>,
    status: &'a Status,
    sql: Connection,
    stream: ChangeStream,
    server: Server,
    checkpoint: Checkpoint,
    relations: Relations<'a>,
    backlog: Backlog,
    progress: Progress,
    last_change: Instant,
    last_logged: Option<(String, Instant)>,
}

impl<'a> Reader<'a> {
    pub fn new(follow: &'a Follow, cache: &'a Cache, status: &'a Status, source: Source, backlog: Backlog) -> Self {
        let Source { sql, stream, server, history, catalog, outline } = source;
        Self {
            follow,
            cache,
            status,
            sql,
            stream,
            server,
            checkpoint: Checkpoint { history, position: 0, outline },
            relations: Relations::new(follow, catalog),
            backlog,
            progress: Progress::default(),
            last_change: Instant::now(),
            last_logged: None,
        }
    }

    pub async fn run(mut self) -> Result<Infallible> {
        self.status.set_problem(describe_problems(self.relations.catalog(), self.follow));
        let [mut next_tick, mut last_heard, mut next_catalog] = [Instant::now(); 3];
        loop {
            let poll =
                self.backlog.is_waiting().then(|| Instant::now() + LONGEST_POLL.min(self.last_change.elapsed() / 4));
            let wake = poll.into_iter().chain(self.backlog.next_repeat()).fold(next_tick, Instant::min);
            let mut has_more = false;
            if let Ok(outcome) = timeout_at(wake.into(), self.stream.read()).await {
                (has_more, last_heard) = (outcome?, Instant::now());
            } else if last_heard.elapsed() > LONGEST_SILENCE {
                return Err(Error::new(format_args!("the stream has been silent for {LONGEST_SILENCE:?}")));
            }
            while let Some(event) = self.stream.take()? {
                self.receive(event).await?;
            }
            self.apply().await?;
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                let began = Instant::now();
                if began >= next_catalog {
                    self.read_catalog().await?;
                    next_catalog = began + LONGEST_CATALOG_INTERVAL.min(began.elapsed() * CATALOG_SHARE);
                }
                self.confirm().await?;
            }
            if let Some(moment) = self.progress.reach(self.backlog.applied()) {
                self.status.catch_up_to(moment);
            }
            if has_more { tokio::task::yield_now().await } else { sleep(PAUSE).await }
        }
    }

    async fn receive(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Change(message) => self.receive_change(message).await,
            Event::HugeRow(oid) => {
                self.add_tags(oid, Change::Opaque("has a changed row that is too large to read")).await
            }
            Event::Keepalive(keepalive) => {
                self.backlog.skip_to(keepalive.wal_end);
                if keepalive.reply_requested {
                    self.stream.report(self.backlog.received(), false).await?;
                }
                Ok(())
            }
        }
    }

    async fn receive_change(&mut self, message: Message) -> Result<()> {
        match message {
            Message::Begin { xid, .. } => self.backlog.begin(xid),
            Message::Relation { relation_id, namespace, relation_name, columns, .. } => {
                let relation = Relation { schema: namespace.to_string(), name: relation_name.to_string(), columns };
                self.relations.describe(relation_id, relation);
            }
            Message::Insert { relation_id, tuple } => self.add_tags(relation_id, Change::Insert(&tuple)).await?,
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                self.add_tags(relation_id, Change::Update { old: old_tuple.as_ref(), new: &new_tuple }).await?;
            }
            Message::Delete { relation_id, old_tuple, .. } => {
                self.add_tags(relation_id, Change::Delete(&old_tuple)).await?;
            }
            Message::Truncate { relation_ids, .. } => {
                for oid in relation_ids {
                    self.add_tags(oid, Change::Opaque("was truncated")).await?;
                }
            }
            Message::Commit { end_lsn, .. } => {
                self.backlog.commit(end_lsn);
                self.relations.end_transaction();
                self.last_change = Instant::now();
            }
            _ => {}
        }
        Ok(())
    }

    async fn add_tags(&mut self, oid: Oid, change: Change<'_>) -> Result<()> {
        let tags = self.backlog.tags().ok_or_else(Error::unexpected)?;
        self.relations.add_tags(oid, change, tags, &mut self.sql).await
    }

    /// The snapshot comes first, so any load that could still read an old row began before the invalidation.
    async fn apply(&mut self) -> Result<()> {
        if self.backlog.is_waiting() {
            let snapshot = Snapshot::take(&mut self.sql).await?;
            let tags = self.backlog.take_visible(&snapshot, Instant::now());
            self.send(tags).await?;
        }
        if let Some(tags) = self.backlog.take_repeat(Instant::now()) {
            self.send(tags).await?;
        }
        Ok(())
    }

    async fn send(&mut self, tags: Tags) -> Result<()> {
        self.cache.apply(&tags).await?;
        let Some(reason) = tags.everything else { return Ok(()) };
        if !self.last_logged.as_ref().is_some_and(|(last, at)| *last == reason && at.elapsed() < REASON_LOG_INTERVAL) {
            tracing::warn!("ended every tagged entry: {reason}");
            self.last_logged = Some((reason, Instant::now()));
        }
        Ok(())
    }

    async fn confirm(&mut self) -> Result<()> {
        let finished = self.backlog.finished();
        if let Some(position) = finished {
            self.checkpoint.position = position;
            self.cache.save(&self.checkpoint).await?;
        }
        if let Some(position) = self.progress.sample(&mut self.sql, finished).await? {
            self.stream.confirm(position).await?;
        }
        self.stream.report(self.backlog.received(), true).await
    }

    async fn read_catalog(&mut self) -> Result<()> {
        let catalog = Catalog::read(&mut self.sql, &self.server, self.follow).await?;
        if catalog == *self.relations.catalog() {
            return Ok(());
        }
        let outline = Outline::of(&catalog, self.follow);
        if let Some(reason) = outline.gap_since(&self.checkpoint.outline, &catalog, &mut self.sql).await {
            self.backlog.end_everything(&reason, &[]);
        }
        self.checkpoint.outline = outline;
        self.status.set_problem(describe_problems(&catalog, self.follow));
        self.relations.replace_catalog(catalog);
        Ok(())
    }
}

pub fn describe_problems(catalog: &Catalog, follow: &Follow) -> Option<String> {
    let problems: Vec<_> = catalog.problems(follow).iter().map(ToString::to_string).collect();
    (!problems.is_empty()).then(|| problems.join("; ").replace(char::is_control, " "))
}
