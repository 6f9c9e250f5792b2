//! What goes with one of Redis's own commands when it ends a key, or changes its life or name.
//!
//! The client's request is forwarded as it is. A delete is preceded by the removal of the key's note and fence, which
//! voids its tokens: the other way round, a load could be stored between the two. The others are followed by a
//! script that mends the mtime, but only for a key that this proxy has lately stored.

mod delegation;
mod rights;

use std::sync::LazyLock;

use bytes::Bytes;

use crate::tenant::RecentStores;
pub use delegation::Deletion;

use crate::backend::layout::{self, Companion, companion};
use crate::backend::{is_unavailable, without_comments};
use crate::resp::{Args, Encode, Frame, command};
use crate::tenant::Tenant;

const VOIDED: [Companion; 2] = [Companion::Note, Companion::Fence];
/// Some servers take a `DEL` of more keys, but not of all their companions.
const MOST_KEYS_PER_REQUEST: usize = 1000;

static VOID_IF: LazyLock<String> = LazyLock::new(|| without_comments(include_str!("../../lua/upkeep/void_if.lua")));
static FOLLOW: LazyLock<String> = LazyLock::new(|| without_comments(include_str!("../../lua/upkeep/follow.lua")));
static FOLLOW_RENAME: LazyLock<String> =
    LazyLock::new(|| FOLLOW.clone() + &without_comments(include_str!("../../lua/upkeep/renamed.lua")));

/// What a command does to its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Deletes,
    /// `DELEX` and `DELIFEQ`, which most servers lack, and which may leave the value.
    MayDelete,
    SetsExpiry,
    /// Moves or copies the first key to the second.
    Renames,
}

impl Effect {
    pub fn is_deletion(self) -> bool {
        matches!(self, Self::Deletes | Self::MayDelete)
    }

    /// Whether this request needs anything sent with it. Redis refuses one of another length.
    pub fn needs_upkeep(self, args: Args<'_>, stores: &RecentStores) -> bool {
        match self {
            Self::Deletes => args.len() == 2 || args.len() > 2 && !args.is(0, "GETDEL"),
            Self::MayDelete => (2..=4).contains(&args.len()),
            Self::SetsExpiry => stores.has(args.at(1)) && (args.len() > 2 || args.is(0, "PERSIST")),
            Self::Renames => stores.has(args.at(1)) && args.len() > 2,
        }
    }
}

/// The requests that go with one of a client's.
#[derive(Clone, Copy)]
pub struct Upkeep<'a> {
    pub effect: Effect,
    args: Args<'a>,
    keys_per_request: usize,
}

/// Where a client's request stands among those that were written with it.
#[derive(Clone, Copy)]
pub struct Placement {
    pub before: usize,
    pub count: usize,
}

impl Placement {
    pub const ALONE: Self = Self { before: 0, count: 1 };

    /// Takes all their replies, and gives the client's. A delete whose tokens may have survived is not acknowledged.
    pub fn reply(self, replies: &mut impl Iterator<Item = Frame>) -> Frame {
        let failure = replies.by_ref().take(self.before).filter(is_failed_voiding).last();
        let reply = replies.next().unwrap_or_default();
        replies.take(self.count - self.before - 1).for_each(drop);
        failure.filter(|_| !reply.is_error()).unwrap_or(reply)
    }
}

/// False for a refusal that will last, since a user or server that has no tokens must still be able to delete.
pub fn is_failed_voiding(reply: &Frame) -> bool {
    let is_lasting = || ["NOPERM", "ERR", "CROSSSLOT", "NOSCRIPT"].iter().any(|code| reply.is_error_with(code));
    reply.is_error() && (is_unavailable(&reply.0) || !is_lasting())
}

/// The command to remove companions with: one that the user may run, if it may run `deletion`.
fn verb_for(deletion: Args<'_>) -> &'static [u8] {
    if deletion.is(0, "UNLINK") { b"UNLINK" } else { b"DEL" }
}

impl<'a> Upkeep<'a> {
    pub fn of(effect: Effect, args: Args<'a>, tenant: &Tenant) -> Option<Self> {
        effect.needs_upkeep(args, &tenant.services.process.recent_stores).then(|| {
            let keys_per_request = if tenant.may_void_together(args) { MOST_KEYS_PER_REQUEST } else { 1 };
            Self { effect, args, keys_per_request }
        })
    }

    /// Writes its requests, and in their midst the client's.
    pub fn write_around<E: Encode>(self, out: &mut E, request: impl FnOnce(&mut E)) -> Placement {
        if self.effect.is_deletion() {
            let before = self.write(out);
            request(out);
            Placement { before, count: before + 1 }
        } else {
            request(out);
            Placement { before: 0, count: 1 + self.write(out) }
        }
    }

    /// Gives the number of requests.
    pub fn write(self, out: &mut impl Encode) -> usize {
        let args = self.args;
        let key = self.args.at(1);
        match self.effect {
            Effect::Deletes => return self.write_removals(out),
            Effect::MayDelete => {
                let companions = [Companion::Note, Companion::Fence, Companion::Marker];
                begin_script(&VOID_IF, key, &companions, 0, args.len() - 1, out);
                out.bulk(args.at(0));
                args.skip(2).iter().for_each(|word| out.bulk(word));
            }
            Effect::SetsExpiry => begin_script(&FOLLOW, key, &[Companion::Note], 0, 0, out),
            Effect::Renames => {
                begin_script(&FOLLOW_RENAME, key, &[Companion::Note], 1, 0, out);
                out.bulk(args.at(2));
            }
        }
        1
    }

    fn write_removals(self, out: &mut impl Encode) -> usize {
        let keys = self.args.skip(1);
        for (position, key) in keys.iter().enumerate() {
            if position.is_multiple_of(self.keys_per_request) {
                out.array(1 + self.keys_per_request.min(keys.len() - position) * VOIDED.len());
                out.bulk(verb_for(self.args));
            }
            let slot = layout::slot_of(key);
            VOIDED.iter().for_each(|&kind| layout::write_companion(kind, key, slot, out));
        }
        keys.len().div_ceil(self.keys_per_request)
    }

    /// Its requests for a Cluster, where one of several keys has to wait while their slot migrates. A delete never does.
    pub fn for_cluster(self) -> Vec<ClusterRequest> {
        let removal = |kind, key| command(&[verb_for(self.args), &companion(kind, key)]);
        if self.effect == Effect::Deletes {
            let of_key = |key| {
                let slot = layout::slot_of(key);
                VOIDED.map(|kind| ClusterRequest { slot, request: removal(kind, key), if_redirected: None })
            };
            return self.args.skip(1).iter().flat_map(of_key).collect();
        }
        let key = self.args.at(1);
        let Frame(request) = Frame::build(|out| _ = self.write(out));
        let if_redirected = self.effect.is_deletion().then(|| removal(Companion::Fence, key));
        vec![ClusterRequest { slot: layout::slot_of(key), request, if_redirected }]
    }
}

pub struct ClusterRequest {
    pub slot: u16,
    pub request: Bytes,
    /// A cruder request with one key, to follow a redirection with.
    pub if_redirected: Option<Bytes>,
}

/// By its text, since a `NOSCRIPT` would come too late. The caller adds the other keys and the arguments.
fn begin_script(
    text: &str,
    key: &[u8],
    companions: &[Companion],
    other_keys: usize,
    arguments: usize,
    out: &mut impl Encode,
) {
    let keys = 1 + companions.len() + other_keys;
    out.array(3 + keys + arguments);
    out.bulk(b"EVAL");
    out.bulk(text.as_bytes());
    out.bulk_number(keys as i64);
    out.bulk(key);
    let slot = layout::slot_of(key);
    companions.iter().for_each(|&kind| layout::write_companion(kind, key, slot, out));
}
