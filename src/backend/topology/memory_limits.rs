//! How much memory the primaries may use.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use crate::backend::{Backend, Node, ServerInfo};

#[derive(Default)]
pub struct MemoryLimits {
    by_node: Mutex<HashMap<Node, u64>>,
    /// 0 while no primary is known to have a limit.
    smallest: AtomicU64,
}

impl Backend {
    /// The smallest `maxmemory` among the primaries, as they last reported it.
    pub fn maxmemory(&self) -> Option<u64> {
        Some(self.memory_limits.smallest.load(Ordering::Relaxed)).filter(|&bytes| bytes > 0)
    }

    pub(in crate::backend) fn note_maxmemory(&self, node: &Node, server: &ServerInfo) {
        let Some(bytes) = server.maxmemory else { return };
        let topology = self.topology();
        let mut by_node = self.memory_limits.by_node.lock().unwrap_or_else(PoisonError::into_inner);
        by_node.insert(node.clone(), bytes);
        by_node.retain(|node, bytes| *bytes > 0 && topology.primaries.contains(node));
        self.memory_limits.smallest.store(by_node.values().copied().min().unwrap_or(0), Ordering::Relaxed);
    }
}
