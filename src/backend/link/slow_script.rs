//! Noticing a shared link that a client's script is holding up.
//!
//! Redis answers `BUSY` to every connection but the one whose script runs. Other clients' commands that were written
//! behind the script would get no answer at all, so the pool gives them its second link meanwhile.

use std::rc::Rc;
use std::time::Duration;

use super::sender::Link;

/// Beyond the time that the network takes.
const PATIENCE: Duration = Duration::from_millis(20);
/// Where reads follow each other without regard to their link, one on the second link could pass one that is stuck.
const PATIENCE_WITH_READS_BEHIND: Duration = Duration::from_secs(1);

impl Link {
    /// Call after writing a client's script, and before expecting its reply.
    pub fn watch_script(self: &Rc<Self>) {
        self.script_watch().is_written.set(true);
        if self.script_watch().is_running.replace(true) {
            return;
        }
        let link = self.clone();
        tokio::task::spawn_local(async move {
            let interval = PATIENCE + 2 * link.facts.round_trip;
            let mut stalled_for = Duration::ZERO;
            while link.owed().iter().any(|owed| owed.has_script) {
                let before = link.delivered();
                tokio::time::sleep(interval).await;
                stalled_for = if link.delivered() == before { stalled_for + interval } else { Duration::ZERO };
                let has_reads_behind =
                    link.backend().is_sharded() && link.owed().back().is_some_and(|last| !last.has_script);
                if stalled_for >= if has_reads_behind { PATIENCE_WITH_READS_BEHIND } else { interval } {
                    link.script_watch().held_up_at.set(Some(before));
                }
            }
            link.script_watch().is_running.set(false);
        });
    }

    pub(in crate::backend) fn is_held_up(&self) -> bool {
        self.script_watch().held_up_at.get() == Some(self.delivered()) && !self.is_idle()
    }
}
