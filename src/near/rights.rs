//! Noticing that a user may no longer read what its copies hold. Redis sends no notice of a change of ACL.
//!
//! Asking about every copy would cost what the copies save. But an ACL grants keys by patterns, so a user that may
//! read a made-up name with some beginning may read all that begin so. A few such reads are repeated with the checks.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::prefixes::{owner_of, stems};
use super::request::Request;
use crate::backend::layout::{self, Companion};
use crate::backend::{Expect, Link, PendingReply};
use crate::resp::Frame;

/// A refusal shows in the server's `ACL LOG`, so the right to all keys is tried only once it would save something.
const READS_BEFORE_TRYING_ALL_KEYS: usize = 16;
const MOST_READS: usize = 64;
const MOST_REMEMBERED: usize = 1024;

/// Which keys a read stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Keys {
    Beginning(Box<[u8]>),
    Only(Box<[u8]>),
}

#[derive(Default)]
pub struct Rights {
    /// Whether each read that has been tried was allowed.
    verdicts: RefCell<HashMap<(Request, Keys), bool>>,
    /// The commands of those that were, and their number.
    reads: RefCell<Vec<(Vec<u8>, usize)>>,
}

impl Rights {
    /// Sees to it that `ask` covers this request for this key. False if it cannot.
    pub async fn cover(&self, link: &Link, request: Request, name: &[u8]) -> bool {
        let owner = owner_of(name);
        let all = (self.reads.borrow().len() >= READS_BEFORE_TRYING_ALL_KEYS).then_some(&b""[..]);
        let beginnings = all.into_iter().chain(stems(owner)).map(|stem| Keys::Beginning(stem.into()));
        for keys in beginnings.chain(std::iter::once_with(|| Keys::Only(owner.into()))) {
            let known = self.verdicts.borrow().get(&(request, keys.clone())).copied();
            if known == Some(true) || known.is_none() && self.try_read(link, request, keys, name).await {
                return true;
            }
        }
        false
    }

    async fn try_read(&self, link: &Link, request: Request, keys: Keys, name: &[u8]) -> bool {
        if self.reads.borrow().len() >= MOST_READS || self.verdicts.borrow().len() >= MOST_REMEMBERED {
            return false;
        }
        let stand_in = match &keys {
            Keys::Only(_) => name.to_vec(),
            Keys::Beginning(stem) => {
                // The hash tag keeps it in the key's slot.
                let tag = &layout::prefix(Companion::Marker, layout::slot_of(name))[b"larder:".len()..];
                let companion = &name[..name.len() - owner_of(name).len()];
                [companion, stem, format!("\x01{:016x}", fastrand::u64(..)).as_bytes(), tag].concat()
            }
        };
        let mut commands = Vec::new();
        let count = request.write_for_rights(&stand_in, &mut commands);
        let is_allowed = Self::hold(&link.send(&commands.clone().into(), Expect::Replies(count)).frames().await);
        self.verdicts.borrow_mut().insert((request, keys), is_allowed);
        if is_allowed {
            self.reads.borrow_mut().push((commands, count));
        }
        is_allowed
    }

    /// The replies are for `hold`.
    pub fn ask(&self, link: &Link) -> Option<Rc<PendingReply>> {
        let reads = self.reads.borrow();
        let count = reads.iter().map(|(_, count)| count).sum();
        let commands = || reads.iter().flat_map(|(commands, _)| commands).copied().collect();
        (count > 0).then(|| link.send(&commands(), Expect::Replies(count)))
    }

    /// Redis checks rights first, so no other error hides a refusal.
    pub fn hold(replies: &[Frame]) -> bool {
        !replies.iter().any(|reply| reply.is_error_with("NOPERM"))
    }
}
