//! What has been found out about which keys' tokens a user may void. `upkeep/rights.rs` does the finding out.

use std::cell::RefCell;
use std::time::Instant;

use foldhash::HashMap;

const MOST_FINDINGS: usize = 1024;

#[derive(Default)]
pub struct DeleteRights {
    /// By the delete's name and the prefix.
    findings: RefCell<HashMap<Vec<u8>, Finding>>,
    /// Held while a delete is tried in a transaction, so that many keys do not open as many connections.
    pub rehearsing: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
struct Finding {
    is_allowed: bool,
    until: Instant,
    /// The back end's, which an `ACL` command through this proxy ends.
    generation: u64,
}

impl DeleteRights {
    pub fn known(&self, name: &[u8], generation: u64) -> Option<bool> {
        let finding = *self.findings.borrow().get(name)?;
        (finding.generation == generation && Instant::now() < finding.until).then_some(finding.is_allowed)
    }

    pub fn remember(&self, name: Vec<u8>, is_allowed: bool, until: Instant, generation: u64) {
        let mut findings = self.findings.borrow_mut();
        if findings.len() >= MOST_FINDINGS {
            findings.clear();
        }
        findings.insert(name, Finding { is_allowed, until, generation });
    }
}
