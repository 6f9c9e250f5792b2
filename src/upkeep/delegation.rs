//! Voiding tokens for a user that may delete a key, but may not touch its companions.
//!
//! Another user does it: the URL's, or else one that a client has signed in as. That takes another connection, so it
//! is finished before the delete is sent. Redis is asked first whether it would run the delete, since nobody may
//! spoil the loads of keys that they cannot delete.

use std::rc::Rc;

use futures_util::future::try_join_all;

use super::{Effect, Upkeep, is_failed_voiding};
use crate::backend::layout::slot_of;
use crate::backend::{Expect, Identity, is_unavailable};
use crate::patterns::Result;
use crate::resp::{Args, Protocol, Request, command};
use crate::tenant::Tenant;

const KEYS_AT_ONCE: usize = 256;

/// A client's `DEL` or one of its kin.
pub struct Deletion {
    pub effect: Effect,
    pub request: Request,
}

fn keys_of(effect: Effect, args: Args<'_>) -> impl Iterator<Item = &[u8]> {
    args.skip(1).iter().take(if effect == Effect::Deletes { usize::MAX } else { 1 })
}

impl Deletion {
    /// The same command for this key alone.
    pub(super) fn of_only(&self, key: &[u8]) -> Self {
        let args = self.request.args();
        let condition = args.skip(1 + keys_of(self.effect, args).count()).iter();
        let words: Vec<&[u8]> = [args.at(0), key].into_iter().chain(condition).collect();
        Self { effect: self.effect, request: Request::of(&words) }
    }

    pub(super) async fn void_as(&self, tenant: &Tenant) -> Result<()> {
        let pool = tenant.pool(Protocol::Resp2);
        let voidings = Upkeep { effect: self.effect, args: self.request.args(), keys_per_request: 1 }.for_cluster();
        let replies = voidings.iter().map(|voiding| async { pool.ask(voiding.slot, &voiding.request).await.ok() });
        try_join_all(replies).await.map(drop)
    }
}

impl Tenant {
    /// The users that might void tokens in this one's place, in this database.
    fn delegates(&self) -> impl Iterator<Item = Rc<Self>> {
        let backend = &self.services.router.backend;
        let Identity { credentials: own, database } = self.identity();
        let users = [backend.home().credentials].into_iter().chain(backend.keyring.guests().into_iter().map(Some));
        let others = users.filter(move |credentials| credentials != own);
        others.map(|credentials| self.services.tenant(Identity { credentials, database: *database }))
    }

    /// False if this user is known to void these keys' tokens itself, or nobody else can.
    pub fn may_need_delegate(&self, effect: Effect, args: Args<'_>) -> bool {
        self.services.router.backend.keyring.has_guests()
            && keys_of(effect, args).any(|key| match self.is_known_to_void(args, key) {
                Some(true) => false,
                Some(false) => self.delegates().any(|other| other.is_known_to_void(args, key) != Some(false)),
                None => true,
            })
    }

    /// Has another user void the tokens that this one cannot. After an error the delete must not be sent.
    pub async fn delegate_voiding(&self, deletion: &Deletion) -> Result<()> {
        let keys: Vec<&[u8]> = keys_of(deletion.effect, deletion.request.args()).collect();
        // What the first key shows of the users' rights mostly holds for the rest.
        let (first, rest) = keys.split_at(keys.len().min(1));
        for keys in [first].into_iter().chain(rest.chunks(KEYS_AT_ONCE)) {
            let one_by_one = keys.iter().map(|key| async move {
                let single = Deletion::of_only(deletion, key);
                // A failure that will pass is left for the delete's own voiding to meet.
                if self.may_void(&single, key).await.unwrap_or(true) {
                    return Ok(());
                }
                self.void_by_delegate(&single, key).await
            });
            try_join_all(one_by_one).await?;
        }
        Ok(())
    }

    async fn void_by_delegate(&self, deletion: &Deletion, key: &[u8]) -> Result<()> {
        for delegate in self.delegates() {
            if !delegate.may_void(deletion, key).await? {
                continue;
            } else if !self.may_delete(deletion, key).await? {
                break;
            }
            match deletion.void_as(&delegate).await {
                Err(refusal) if !is_failed_voiding(&refusal) => {}
                outcome => return outcome,
            }
        }
        Ok(())
    }

    /// Tries it on a longer name, which any pattern that ends in `*` covers too. For other patterns, queues it in a
    /// transaction that is discarded.
    async fn may_delete(&self, deletion: &Deletion, key: &[u8]) -> Result<bool> {
        let pool = self.pool(Protocol::Resp2);
        let longer = self.unused_name(key, key);
        match pool.ask(slot_of(&longer), deletion.of_only(&longer).request.raw()).await.ok() {
            Ok(_) => return Ok(true),
            Err(error) if is_failed_voiding(&error) => return Err(error),
            Err(error) if !error.is_error_with("NOPERM") => return Ok(false),
            Err(_) => {}
        }
        let _turn = self.delete_rights.rehearsing.lock().await;
        let link = pool.borrow(&pool.router.owner(slot_of(key)).await?).await?;
        let mut verdict = link.ask(&command(&["MULTI"])).await;
        let mut is_as_lent = true;
        if !verdict.is_error() {
            let requests = [&deletion.request.raw()[..], &command(&["DISCARD"])].concat();
            let replies = link.send(&requests.into(), Expect::Replies(2)).frames().await;
            is_as_lent = replies.last().is_some_and(|discarded| !discarded.is_error());
            verdict = replies.into_iter().next().unwrap_or_default();
        }
        let is_allowed = !verdict.is_error() || pool.router.is_redirect(&verdict, &link.node);
        if is_as_lent {
            pool.give_back(link);
        }
        if is_unavailable(&verdict.0) { Err(verdict) } else { Ok(is_allowed) }
    }
}
