//! Which server each address leads to, so that all of a proxy's connections to it lead to the same one.
//!
//! Every new connection reports the server that it met. If that is a different primary, the one before is
//! *replaced*: a count rises, and each router hangs up the links to that address that are older than the count.
//!
//! A connection that was begun before a replacement may have met the server from before it. It must not bring that
//! one back, so it is told to try again.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::backend::Node;
use crate::backend::connecting::server_info::{Role, ServerInfo};

/// A server that a connection has met is taken to be alive for this long.
const PRESUMED_ALIVE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The connection may be used. This is the count of replacements that it has seen.
    Current(u64),
    /// The same, and it is the first to have met this server in place of another.
    Successor(u64),
    /// The server was replaced while the connection was being made.
    Outdated,
    /// It leads to a replica, while the primary still answers.
    Replica,
}

struct Incumbent {
    server: ServerInfo,
    address: Option<SocketAddr>,
    alive_until: Instant,
}

#[derive(Default)]
struct Record {
    incumbent: Option<Incumbent>,
    /// The count of replacements, as of the last one at this address.
    replaced_at: u64,
}

#[derive(Default)]
pub struct Primaries {
    records: Mutex<HashMap<Node, Record>>,
    replacements: AtomicU64,
    changes: watch::Sender<()>,
}

impl Primaries {
    pub fn replacements(&self) -> u64 {
        self.replacements.load(Ordering::Acquire)
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// `seen` is an earlier result of `replacements`.
    pub fn is_replaced(&self, node: &Node, seen: u64) -> bool {
        self.replacements() > seen && self.records().get(node).is_some_and(|record| record.replaced_at > seen)
    }

    pub async fn replaced(&self, node: &Node, seen: u64) {
        let _ = self.subscribe().wait_for(|()| self.is_replaced(node, seen)).await;
    }

    pub fn role(&self, node: &Node) -> Option<Role> {
        self.records().get(node)?.incumbent.as_ref()?.server.role
    }

    /// What the name resolved to when it led to the present server, unless that is a replica.
    pub fn address(&self, node: &Node) -> Option<SocketAddr> {
        let records = self.records();
        records.get(node)?.incumbent.as_ref().filter(|known| known.server.role != Some(Role::Replica))?.address
    }

    /// Judges a new connection. `began` is the count of replacements from before it was opened.
    pub fn meet(&self, node: &Node, began: u64, server: ServerInfo, address: Option<SocketAddr>) -> Verdict {
        let mut records = self.records();
        let record = records.entry(node.clone()).or_default();
        let now = Instant::now();
        let alive_until = now + PRESUMED_ALIVE;
        match &mut record.incumbent {
            Some(known) if is_same(&known.server, &server) && (server.run != 0 || record.replaced_at <= began) => {
                known.alive_until = known.alive_until.max(alive_until);
                known.address = address;
                known.server = ServerInfo {
                    role: server.role.or(known.server.role),
                    ..if server.run == 0 { known.server } else { server }
                };
                Verdict::Current(self.replacements())
            }
            _ if record.replaced_at > began => Verdict::Outdated,
            Some(known) if is_other_replica(&known.server, &server) && now < known.alive_until => Verdict::Replica,
            incumbent => {
                if incumbent.replace(Incumbent { server, address, alive_until }).is_none() {
                    return Verdict::Current(self.replacements());
                }
                record.replaced_at = self.replacements.fetch_add(1, Ordering::AcqRel) + 1;
                let verdict = Verdict::Successor(record.replaced_at);
                drop(records);
                self.changes.send_replace(());
                verdict
            }
        }
    }

    /// Takes what a connection that has `seen` this many replacements says now. False if its server has changed.
    pub fn confirm(&self, node: &Node, seen: u64, server: &ServerInfo, alive_until: Instant) -> bool {
        let mut records = self.records();
        let record = records.get_mut(node).filter(|record| record.replaced_at <= seen);
        let Some(known) = record.and_then(|record| record.incumbent.as_mut()) else { return true };
        known.alive_until = alive_until;
        is_same(&known.server, server)
    }

    /// Drops every connection to this address. The next one may lead anywhere.
    pub fn vacate(&self, node: &Node) {
        let mut records = self.records();
        let replaced_at = self.replacements.fetch_add(1, Ordering::AcqRel) + 1;
        records.insert(node.clone(), Record { incumbent: None, replaced_at });
        drop(records);
        self.changes.send_replace(());
    }

    fn records(&self) -> MutexGuard<'_, HashMap<Node, Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One replica is as good as another.
fn is_same(known: &ServerInfo, met: &ServerInfo) -> bool {
    match (known.role, met.role) {
        (Some(Role::Replica), Some(Role::Replica)) => true,
        (Some(before), Some(now)) if before != now => false,
        _ => known.run == 0 || met.run == 0 || known.run == met.run && met.promotion <= known.promotion,
    }
}

fn is_other_replica(known: &ServerInfo, met: &ServerInfo) -> bool {
    met.role == Some(Role::Replica) && (known.run == 0 || known.run != met.run)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NODE: &Node = &Node::Embedded;

    fn server(run: u64, role: Role) -> ServerInfo {
        ServerInfo { run, role: Some(role), ..ServerInfo::default() }
    }

    fn meet(primaries: &Primaries, server: ServerInfo) -> Verdict {
        primaries.meet(NODE, primaries.replacements(), server, None)
    }

    #[test]
    fn a_slow_connection_does_not_bring_the_old_primary_back() {
        let primaries = Primaries::default();
        assert_eq!(meet(&primaries, server(1, Role::Primary)), Verdict::Current(0));
        assert_eq!(meet(&primaries, server(2, Role::Primary)), Verdict::Successor(1));
        assert_eq!(primaries.meet(NODE, 0, server(1, Role::Primary), None), Verdict::Outdated);
        assert_eq!(primaries.meet(NODE, 0, server(2, Role::Primary), None), Verdict::Current(1));
    }

    #[test]
    fn a_replica_takes_the_place_only_of_a_primary_that_is_gone() {
        let primaries = Primaries::default();
        meet(&primaries, server(1, Role::Primary));
        assert_eq!(meet(&primaries, server(2, Role::Replica)), Verdict::Replica);
        assert!(primaries.confirm(NODE, 0, &ServerInfo::default(), Instant::now()));
        assert_eq!(meet(&primaries, server(2, Role::Replica)), Verdict::Successor(1));
        assert_eq!(meet(&primaries, server(3, Role::Replica)), Verdict::Current(1));
        assert_eq!(meet(&primaries, server(3, Role::Primary)), Verdict::Successor(2));
    }

    #[test]
    fn a_second_promotion_replaces_a_primary_with_itself() {
        let primaries = Primaries::default();
        let promoted_at = |promotion| meet(&primaries, ServerInfo { promotion, ..server(1, Role::Primary) });
        assert_eq!([10, 0, 20].map(promoted_at), [Verdict::Current(0), Verdict::Current(0), Verdict::Successor(1)]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn live_connections_lead_to_one_primary_or_only_to_replicas(
            meetings in prop::collection::vec((1..4u64, any::<bool>(), 0..3u64), 1..40),
        ) {
            let primaries = Primaries::default();
            let mut links = Vec::new();
            for (run, is_primary, lag) in meetings {
                let met = server(run, if is_primary { Role::Primary } else { Role::Replica });
                let began = primaries.replacements().saturating_sub(lag);
                if let Verdict::Current(seen) | Verdict::Successor(seen) = primaries.meet(NODE, began, met, None) {
                    links.push((met, seen));
                }
                links.retain(|(_, seen)| !primaries.is_replaced(NODE, *seen));
                let only_replicas = links.iter().all(|(met, _)| met.role == Some(Role::Replica));
                prop_assert!(only_replicas || links.iter().all(|(met, _)| *met == links[0].0));
            }
        }
    }
}
