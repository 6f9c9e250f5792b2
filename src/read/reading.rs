//! One attempt at a batch of reads.

use std::rc::Rc;

use super::copies::{self, CachedKeys};
use super::fetch::Fetch;
use super::parts::{Read, Stage};
use crate::backend::Pool;
use crate::near::Moment;
use crate::tenant::Tenant;

/// What is on its way to Redis ahead of some reads.
#[derive(Clone, Copy, Debug)]
pub enum Ahead {
    /// The last command that wrote ended at this moment.
    Nothing { last_write: Moment },
    /// A copy could be older than what those find.
    Reads,
    /// Or the client keeps mixing them in. A copy would not have served, so these reads do not count towards one.
    Writes,
}

pub struct Reading {
    copies: Option<CachedKeys>,
    fetch: Option<Box<Fetch>>,
    ahead: Ahead,
}

impl Reading {
    /// Sends at once what the reads need. None, with nothing sent, if that takes a script or a new connection.
    pub fn start(tenant: &Tenant, pool: &Pool, ahead: Ahead, reads: &mut [&mut Read]) -> Option<Self> {
        let copies = match (ahead, tenant.near()) {
            (Ahead::Nothing { last_write }, Some(scope)) => {
                CachedKeys::take(scope, pool.router.backend.generation(), last_write, reads)
            }
            _ => None,
        };
        if copies.as_ref().is_some_and(|copies| copies.are_all) {
            return Some(Self { copies, fetch: None, ahead });
        } else if reads.iter().all(|read| read.stage == Stage::Unread)
            && let Ok(fetch) = Fetch::send(tenant, pool, reads)
        {
            return Some(Self { copies, fetch: Some(Box::new(fetch)), ahead });
        }
        reads.iter_mut().for_each(|read| read.start_over());
        None
    }

    /// A whole attempt without copies, which connects first if it must.
    pub async fn run(tenant: &Tenant, pool: &Rc<Pool>, ahead: Ahead, reads: &mut [&mut Read]) {
        for _ in 0..=pool.router.topology().primaries.len() + 1 {
            match Fetch::send(tenant, pool, reads) {
                Ok(fetch) => {
                    return Self { copies: None, fetch: Some(Box::new(fetch)), ahead }
                        .finish(tenant, pool, reads)
                        .await;
                }
                Err(slot) => {
                    let Ok(node) = pool.router.owner(slot).await else { break };
                    let _ = pool.unless_silent(&[slot], pool.link(&node)).await;
                }
            }
        }
        reads.iter_mut().for_each(|read| read.leave_to_script());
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
            && !pool.holds_unless_silent(copies.hold(reads)).await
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
            if unsettled.contains(&read.slot) || read.stage == Stage::Unread {
                read.start_over();
            }
            if !read.is_done() && !unsettled.contains(&read.slot) {
                unsettled.push(read.slot);
            }
        }
        if let Some(scope) = tenant.near().filter(|_| !matches!(self.ahead, Ahead::Writes)) {
            copies::report(scope, reads);
        }
    }
}
