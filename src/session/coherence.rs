//! What a command means for hits that are served without a check of their own.
//!
//! In `coherent`, a hit relies on a check that left less than a window ago. So the reply to a command that may
//! change a covered key is held for a window: whoever hears of that reply, and then reads, relies on a check
//! that left after the change.

use crate::command::{Command, Handling, Keys};
use crate::config::NearMode;
use crate::near::NearCache;
use crate::resp::Args;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    #[default]
    None,
    /// This connection's later hits need a check that left after it.
    Own,
    /// The same, and its reply is held.
    Covered,
}

/// Also tells the near cache of the write, which counts against the key's admission.
pub fn change_by(near: Option<&NearCache>, command: &Command, args: Args<'_>) -> Change {
    let Some(near) = near.filter(|_| !command.only_reads) else { return Change::None };
    if let Some(key) =
        command.first_key(args).filter(|key| matches!(command.handling, Handling::Own(_)) || near.covers(key))
    {
        near.note_write(key);
    }
    match near.mode {
        NearMode::Relaxed => Change::Own,
        NearMode::Coherent if command.sweeps() || command.written_keys(args).any(|key| near.covers(key)) => {
            Change::Covered
        }
        // A script may write keys that it does not declare.
        NearMode::Coherent if is_script(command) || command.keys == Keys::Unknown => Change::Own,
        _ => Change::None,
    }
}

fn is_script(command: &Command) -> bool {
    matches!(command.name, "eval" | "evalsha" | "fcall")
}
