//! What a server can lack, in the words of the log and of `--probe`.

use std::collections::HashSet;
use std::fmt;
use std::sync::{LazyLock, Mutex, PoisonError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MissingAbility {
    Scripts,
    KeysAcrossSlots,
    TimeInScripts,
    LongRequests,
    Run,
    Info,
}

impl MissingAbility {
    pub(in crate::backend) fn warn_once(self) {
        static SAID: LazyLock<Mutex<HashSet<MissingAbility>>> = LazyLock::new(Mutex::default);
        if SAID.lock().unwrap_or_else(PoisonError::into_inner).insert(self) {
            tracing::warn!("{self}");
        }
    }
}

impl fmt::Display for MissingAbility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Scripts => {
                "the server does not run Lua scripts, so only Redis's own commands work. Remedy: allow EVAL and EVALSHA"
            }
            Self::KeysAcrossSlots => {
                "the server is sharded behind one address, so larder's commands follow a Cluster's rules, and there \
                 is no near cache. Remedy: use one shard, or turn on its Cluster API"
            }
            Self::TimeInScripts => {
                "scripts may not call TIME, so larder sends them its own reading of the clock, and a lease or a \
                 STALE period can end early by as long as its command took to arrive. Remedy: use a plan that allows it"
            }
            Self::LongRequests => {
                "a request may have only 3,999 arguments, so a script over more keys than that, as for a long time \
                 range, cannot declare them all. Remedy: use wider buckets if the server refuses it"
            }
            Self::Info => {
                "INFO names no run_id or master_replid, so restarts are noticed by a script on each new connection, and \
                 SCRIPT FLUSH reloads tagged entries as a restart does. Remedy: allow INFO"
            }
            Self::Run => {
                "INFO names no run_id or master_replid, and a script without keys is refused, so a restart or failover \
                 cannot be noticed, and may undo the last invalidations. Remedy: allow INFO, or DEL larder:tags after one"
            }
        })
    }
}
