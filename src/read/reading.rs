//! One attempt at a batch of reads.

use std::rc::Rc;

use super::copies::{self, Copies};
use super::fetch::Fetch;
use super::{Read, Stage};
use crate::backend::Pool;
use crate::near::Moment;
use crate::patterns::Tenant;

/// What the commands before these reads mean for the near cache.
#[derive(Clone, Copy, Debug)]
pub enum Recency {
    /// None is on its way to Redis. The last that wrote ended at this moment.
    Settled { last_write: Moment },
    /// Other reads are on their way, and a copy could be older than what they find.
    BehindReads,
    /// Writes are on their way, or the client keeps mixing them in. A copy would not have served, so these reads do not count towards one.
    AmongWrites,
}

pub struct Reading {
    copies: Option<Copies>,
    fetch: Option<Box<Fetch>>,
    recency: Recency,
}

impl Reading {
    /// Sends at once what the reads need. None, with nothing sent, if that takes a script or a new connection.
    pub fn start(tenant: &Tenant, pool: &Pool, recency: Recency, reads: &mut [&mut Read]) -> Option<Self> {
        let copies = match (recency, tenant.near()) {
            (Recency::Settled { last_write }, Some(scope)) => {
                Copies::take(scope, pool.router.backend.generation(), last_write, reads)
            }
            _ => None,
        };
        if copies.as_ref().is_some_and(|copies| copies.are_all) {
            return Some(Self { copies, fetch: None, recency });
        } else if reads.iter().all(|read| read.stage == Stage::Unread)
            && let Ok(fetch) = Fetch::send(tenant, pool, reads)
        {
            return Some(Self { copies, fetch: Some(Box::new(fetch)), recency });
        }
        reads.iter_mut().for_each(|read| read.start_over());
        None
    }

    /// A whole attempt without copies, which connects first if it must.
    pub async fn run(tenant: &Tenant, pool: &Rc<Pool>, recency: Recency, reads: &mut [&mut Read]) {
        for _ in 0..=pool.router.topology().primaries.len() + 1 {
            match Fetch::send(tenant, pool, reads) {
                Ok(fetch) => {
                    return Self { copies: None, fetch: Some(Box::new(fetch)), recency }
                        .finish(tenant, pool, reads)
                        .await;
                }
                Err(slot) => {
                    let Ok(node) = pool.router.owner(slot).await else { break };
                    let _ = pool.link(&node).await;
                }
            }
        }
        reads.iter_mut().for_each(|read| read.stage = Stage::NeedsScript);
    }

    /// Whether it reads nothing from Redis.
    pub fn is_from_copies(&self) -> bool {
        self.fetch.is_none()
    }

    /// Leaves done the reads that may be answered. The others are to be tried again, or need a script.
    pub async fn finish(self, tenant: &Tenant, pool: &Rc<Pool>, reads: &mut [&mut Read]) {
        if let Some(fetch) = self.fetch {
            Box::pin(fetch.receive(tenant, pool, reads)).await;
        }
        if let Some(copies) = self.copies
            && !copies.hold(reads).await
        {
            for read in reads {
                read.may_use_copies = false;
                read.start_over();
            }
            return;
        }
        // A read that is made again may find something newer, which those behind it in its slot must find too.
        let mut unsettled = Vec::new();
        for read in reads.iter_mut() {
            read.conclude();
            if !read.is_done() || unsettled.contains(&read.slot) {
                unsettled.push(read.slot);
                read.start_over();
            }
        }
        if let Some(scope) = tenant.near().filter(|_| !matches!(self.recency, Recency::AmongWrites)) {
            copies::report(scope, reads);
        }
    }
}
