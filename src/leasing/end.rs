//! The end of a load: its store or abort, and what follows from that for its waiters and its place.

use std::rc::Rc;
use std::time::Duration;

use super::outage;
use super::places::{Change as PlaceChange, Limit};
use crate::backend::Call;
use crate::loads::{Loading, Storing};
use crate::patterns::lease::{Change, LeaseChange};
use crate::patterns::{Ended, Ending, Result, Span, Target, Token, Verdict};
use crate::resp::{Frame, Protocol};
use crate::tenant::Tenant;

/// An `Ending` from just before it is sent.
pub struct Store {
    token: Option<Token>,
    storing: Storing,
}

impl Store {
    pub fn begin(tenant: &Tenant, ending: &dyn Ending) -> Self {
        let (lease, process) = (ending.lease(), &tenant.services.process);
        let token = Token::parse(&lease.token);
        let span = ending.span().or(token.as_ref().map(Token::span)).unwrap_or(Span::KEY);
        process.recent_stores.add(&lease.name);
        Self { token, storing: process.loads.begin_store(tenant.name_of(&lease.name), &lease.token, span) }
    }

    /// For one that a transaction has run. Its later commands may have undone it, so only its lease dates its result.
    pub fn after_transaction(self) -> Self {
        Self { storing: self.storing.undated(), ..self }
    }

    /// False for a token that the proxy granted by itself.
    pub fn reaches_redis(ending: &dyn Ending) -> bool {
        !Token::parse(&ending.lease().token).is_some_and(|token| token.is_from_stand_in())
    }

    pub fn call(ending: &dyn Ending) -> Option<Call> {
        Self::reaches_redis(ending).then(|| ending.call(Target::Backend))
    }

    /// `reply` is that to its `call`, if that has been sent.
    pub async fn finish(
        self,
        tenant: &Rc<Tenant>,
        protocol: Protocol,
        ending: &dyn Ending,
        reply: Option<Frame>,
    ) -> Result<Ended> {
        let lease = ending.lease();
        let reply = match reply {
            Some(reply) => Ended::read(reply),
            None => Box::pin(send(tenant, protocol, ending)).await,
        };
        let ended = match reply {
            Ok(ended) => ended,
            Err(error) if self.token.is_none() => return Err(error),
            Err(error) if outage::is_bridged(tenant, lease.rule.as_ref(), &error) && !error.is_error_with("OOM") => {
                Ended::UNSTORED
            }
            Err(error) => {
                // A result that Redis has no room for still answers those who asked before it was loaded.
                if let Some(result) = ending.result(&Ended::UNSTORED) {
                    if error.is_error_with("OOM") {
                        self.storing.hand_out(tenant.user, result, false, false);
                    }
                    drop(self);
                    let giving_up = LeaseChange { lease: lease.clone(), change: Change::GiveUp };
                    let _ = Box::pin(end(tenant, protocol, &giving_up)).await;
                }
                return Err(error);
            }
        };
        let token = self.token.clone();
        self.tell_waiters(tenant, ending, &ended);
        if let (Some(limit), Some(token)) = (Limit::of(lease.rule.clone()), token.filter(|_| ended.leases > 0)) {
            Box::pin(limit.change(tenant, &token, PlaceChange::Release(ended.leases))).await;
        }
        Ok(ended)
    }

    /// All that is left to do for one that has `ended`, unless it is under `max-loads`.
    pub fn tell_waiters(self, tenant: &Tenant, ending: &dyn Ending, ended: &Ended) {
        if let (Verdict::Accepted | Verdict::Unstored, Some(result)) = (ended.verdict, ending.result(ended)) {
            let is_accepted = ended.verdict == Verdict::Accepted;
            self.storing.hand_out(tenant.user, result, is_accepted, is_accepted && ending.keeps_its_result());
        }
    }

    /// Sends an ending by itself.
    pub async fn run(tenant: &Rc<Tenant>, ending: &dyn Ending) -> Result<Ended> {
        end(tenant, Protocol::Resp2, ending).await
    }

    /// A renewal ends nothing. Also gives the lease, if it was granted here and is held.
    pub async fn renew(
        tenant: &Rc<Tenant>,
        protocol: Protocol,
        renewal: &LeaseChange,
        reply: Option<Frame>,
    ) -> Result<(Ended, Option<std::sync::Arc<Loading>>)> {
        let lease = &renewal.lease;
        let ended = match reply {
            Some(reply) => Ended::read(reply),
            None => send(tenant, protocol, renewal).await,
        }?;
        let Some(token) = Token::parse(&lease.token).filter(|_| ended.leases > 0) else { return Ok((ended, None)) };
        let length = Duration::from_millis(ended.number.unsigned_abs());
        if let Some(limit) = Limit::of(lease.rule.clone()) {
            limit.change(tenant, &token, PlaceChange::Renew(length)).await;
        }
        let (loads, name) = (&tenant.services.process.loads, tenant.name_of(&lease.name));
        Ok((ended, Some(loads.renew(name, &lease.token, (length, ended.leases)))))
    }
}

/// To whichever store granted its lease.
async fn send(tenant: &Rc<Tenant>, protocol: Protocol, ending: &dyn Ending) -> Result<Ended> {
    match Store::call(ending) {
        Some(call) => Ended::read(tenant.run(protocol, call.into()).await),
        None => outage::end(tenant, ending).await,
    }
}

async fn end(tenant: &Rc<Tenant>, protocol: Protocol, ending: &dyn Ending) -> Result<Ended> {
    Store::begin(tenant, ending).finish(tenant, protocol, ending, None).await
}
