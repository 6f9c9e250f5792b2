//! One node's view of a Cluster's slots, and choosing between views that differ.
//!
//! News of a failover or a move spreads by gossip, so the node that was asked last may know least. A slot therefore
//! changes hands only on the word of the two nodes concerned. If both claim it, the higher configuration epoch wins,
//! as it does within the Cluster.

use std::collections::{HashMap, HashSet};

use crate::backend::layout::SLOTS;
use crate::backend::{Node, Topology};
use crate::resp::Frame;

pub struct View {
    pub topology: Topology,
    /// Primaries and replicas.
    pub members: Vec<Node>,
    pub ids: HashSet<String>,
}

impl View {
    /// From `node`'s reply to `CLUSTER SLOTS`. None for any other reply.
    pub fn read(slots: &Frame, node: &Node) -> Option<Self> {
        if slots.kind() != b'*' || slots.children().any(|range| range.kind() != b'*') {
            return None;
        }
        let number = |frame: Frame| u16::try_from(frame.integer()?).ok();
        let mut ranges = Vec::new();
        let mut members = Vec::new();
        let mut ids = HashSet::new();
        for range in slots.children() {
            let mut parts = range.children();
            let first = number(parts.take_one());
            let last = number(parts.take_one());
            let holders = parts.filter_map(|holder| {
                let mut fields = holder.children();
                let holder = node.neighbour(&fields.take_one().string(), number(fields.take_one())?);
                ids.extend(fields.next().map(|id| id.string()));
                Some(holder)
            });
            let holders: Vec<Node> = holders.collect();
            if let (Some(first), Some(last), Some(primary)) = (first, last, holders.first()) {
                ranges.push((first, last, primary.clone()));
            }
            members.extend(holders);
        }
        members.sort_by_cached_key(Node::to_string);
        members.dedup();
        Some(Self { topology: Topology::cluster(&ranges, node), members, ids })
    }
}

/// What the nodes that two views disagree about say for themselves.
#[derive(Default)]
pub struct Claims {
    /// Of those that answered.
    pub views: HashMap<Node, Topology>,
    /// Configuration epochs, with the last that was known of a node that did not answer.
    pub epochs: HashMap<Node, u64>,
}

impl Claims {
    /// `current`, with each change in `offered` that the nodes bear out.
    pub fn settle(&self, current: &Topology, offered: &Topology) -> Option<Topology> {
        let mut ranges: Vec<(u16, u16, Node)> = Vec::new();
        for slot in 0..SLOTS as u16 {
            let holder = current.assigned(slot);
            let rival = offered.assigned(slot);
            let changes = holder != rival && holder.is_none_or(|holder| self.has_lost(slot, holder, rival));
            match (if changes { rival } else { holder }, ranges.last_mut()) {
                (Some(owner), Some((_, last, node))) if node == owner && *last + 1 == slot => *last = slot,
                (Some(owner), _) => ranges.push((slot, slot, owner.clone())),
                (None, _) => {}
            }
        }
        Some(Topology::cluster(&ranges, current.primaries.first()?))
    }

    fn has_lost(&self, slot: u16, holder: &Node, rival: Option<&Node>) -> bool {
        let owner_for = |node: &Node| self.views.get(node).map(|view| view.assigned(slot));
        let epoch = |node: &Node| self.epochs.get(node).copied().unwrap_or(0);
        match (owner_for(holder), rival.filter(|&rival| owner_for(rival) == Some(Some(rival)))) {
            (Some(Some(owner)), Some(claimant)) if owner == holder => epoch(claimant) > epoch(holder),
            (Some(_), Some(_)) => true,
            (None, Some(claimant)) => epoch(claimant) >= epoch(holder),
            (Some(owner), None) => owner == rival,
            (None, None) => false,
        }
    }
}

/// The nodes that hold, in either view, a slot on which the two differ.
pub fn disputants(current: &Topology, offered: &Topology) -> HashSet<Node> {
    let mut owners: Vec<_> = (0..SLOTS as u16).map(|slot| [current.assigned(slot), offered.assigned(slot)]).collect();
    owners.dedup();
    owners.into_iter().filter(|[holder, rival]| holder != rival).flatten().flatten().cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Address;

    const OLD: u16 = 1;
    const NEW: u16 = 2;

    fn node(port: u16) -> Node {
        Node::at(Address::Tcp { host: "node".into(), port })
    }

    fn owned_by(port: u16) -> Topology {
        Topology::cluster(&[(0, 99, node(port)), (100, 16383, node(9))], &node(port))
    }

    /// `views` pairs each node that answers with the owner that it names.
    fn winner(current: u16, offered: u16, views: &[(u16, u16)]) -> Option<Topology> {
        let views = views.iter().map(|&(asked, owner)| (node(asked), owned_by(owner))).collect();
        let epochs = [(node(OLD), 3), (node(NEW), 7)].into();
        Claims { views, epochs }.settle(&owned_by(current), &owned_by(offered))
    }

    #[test]
    fn a_failover_is_followed_whatever_the_old_primary_says() {
        for views in [&[(NEW, NEW), (OLD, NEW)][..], &[(NEW, NEW), (OLD, OLD)], &[(NEW, NEW)], &[(OLD, NEW)]] {
            assert_eq!(winner(OLD, NEW, views), Some(owned_by(NEW)), "{views:?}");
        }
    }

    #[test]
    fn a_lagging_view_takes_nothing_back() {
        for views in [&[(NEW, NEW), (OLD, NEW)][..], &[(NEW, NEW), (OLD, OLD)], &[(NEW, NEW)], &[(OLD, OLD)], &[]] {
            assert_eq!(winner(NEW, OLD, views), Some(owned_by(NEW)), "{views:?}");
        }
    }

    #[test]
    fn only_the_nodes_concerned_are_asked() {
        assert_eq!(disputants(&owned_by(OLD), &owned_by(NEW)), [node(OLD), node(NEW)].into());
    }
}
