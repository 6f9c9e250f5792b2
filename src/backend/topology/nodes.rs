//! Which servers there are, and which of them holds a slot.

use std::fmt;
use std::sync::Arc;

use crate::backend::layout::SLOTS;
use crate::config::Address;

const UNASSIGNED: u16 = u16::MAX;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Embedded,
    Server(Arc<Address>),
}

impl Node {
    pub fn at(address: Address) -> Self {
        Self::Server(Arc::new(address))
    }

    /// A node that this one told of. An empty or unknown host means this one's own.
    pub(in crate::backend) fn neighbour(&self, host: &str, port: u16) -> Self {
        let host = match (host.trim_matches(['[', ']']), self) {
            ("" | "?", Self::Server(address)) => match &**address {
                Address::Tcp { host, .. } => host,
                Address::Unix(_) => "localhost",
            },
            (host, _) => host,
        };
        Self::at(Address::Tcp { host: host.to_owned(), port })
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Embedded => f.write_str("embedded"),
            Self::Server(address) => address.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The server has not answered yet, so it may turn out to be a Cluster.
    Unknown,
    Embedded,
    Standalone,
    Sentinel,
    Cluster,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Embedded => "embedded",
            Self::Standalone => "standalone",
            Self::Sentinel => "sentinel",
            Self::Cluster => "cluster",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub shape: Shape,
    /// On a Cluster, in the order of their addresses, so that all proxies number them alike.
    pub primaries: Vec<Node>,
    /// Each slot's index in `primaries`. Empty outside a Cluster.
    owners: Vec<u16>,
    /// Why there is no primary.
    pub(in crate::backend) problem: String,
}

impl Topology {
    pub(in crate::backend) fn single(shape: Shape, node: Node) -> Self {
        Self { shape, primaries: vec![node], owners: Vec::new(), problem: String::new() }
    }

    pub(in crate::backend) fn no_primary(problem: String) -> Self {
        Self { shape: Shape::Sentinel, primaries: Vec::new(), owners: Vec::new(), problem }
    }

    /// `fallback` answers for a Cluster that has no slots assigned yet.
    pub(in crate::backend) fn cluster(ranges: &[(u16, u16, Node)], fallback: &Node) -> Self {
        let mut primaries: Vec<Node> = ranges.iter().map(|(_, _, node)| node.clone()).collect();
        primaries.sort_by_cached_key(Node::to_string);
        primaries.dedup();
        let mut owners = vec![UNASSIGNED; SLOTS];
        for (first, last, node) in ranges {
            let index = primaries.iter().position(|primary| primary == node).unwrap_or_default();
            owners.get_mut(usize::from(*first)..=usize::from(*last)).unwrap_or_default().fill(index as u16);
        }
        if primaries.is_empty() {
            primaries.push(fallback.clone());
        }
        Self { shape: Shape::Cluster, primaries, owners, problem: String::new() }
    }

    pub(in crate::backend) fn with_owner(&self, slot: u16, node: &Node) -> Option<Self> {
        if self.shape != Shape::Cluster || self.owner(slot) == Some(node) {
            return None;
        }
        let mut next = self.clone();
        let index = next.primaries.iter().position(|primary| primary == node).unwrap_or_else(|| {
            next.primaries.push(node.clone());
            next.primaries.len() - 1
        });
        *next.owners.get_mut(usize::from(slot))? = index as u16;
        Some(next)
    }

    /// For an unassigned slot, any node: it will say what is wrong.
    pub fn owner(&self, slot: u16) -> Option<&Node> {
        let index = self.owners.get(usize::from(slot)).map_or(0, |&index| usize::from(index));
        self.primaries.get(index).or(self.primaries.first())
    }

    pub(in crate::backend) fn assigned(&self, slot: u16) -> Option<&Node> {
        self.primaries.get(usize::from(*self.owners.get(usize::from(slot))?))
    }

    pub fn slots_of(&self, primary: usize) -> usize {
        self.owners.iter().filter(|&&owner| usize::from(owner) == primary).count()
    }
}
