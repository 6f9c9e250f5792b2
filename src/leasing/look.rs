//! One look at some keys or at a range: what is there, and a lease on what is not.

use std::rc::Rc;
use std::time::Instant;

use futures_util::future::join_all;

use super::caller::Caller;
use super::grant::Grant;
use super::outage;
use super::places::{Limit, Place};
use crate::backend::Call;
use crate::metrics::Counter;
use crate::patterns::{Answer, Lease, Lookup, Result, Target, Terms, Token, new_holder};
use crate::resp::Frame;

/// A lookup's answer, and the leases in it.
pub struct Looked {
    pub answer: Answer,
    pub grants: Vec<Grant>,
    /// Whether it is Redis's, and not the proxy's own.
    pub is_from_backend: bool,
}

impl Looked {
    /// Whether it found a lease free and did not take it.
    pub fn is_unleased(&self) -> bool {
        matches!(self.answer.status(), b"free" | b"due")
    }
}

/// The reply to a lookup's first call, which a batch or a transaction sent for it.
pub struct Asked {
    pub reply: Frame,
    pub at: Instant,
}

impl Asked {
    /// That call. Under `max-loads` it takes no lease, since that needs a place first.
    pub fn call(lookup: &dyn Lookup) -> Call {
        let holder = Limit::of(lookup.rule()).is_none().then(new_holder);
        lookup.call(Terms { holder, ..Terms::default() })
    }
}

impl Caller {
    /// Looks without waiting. Under `max-loads`, a lease is taken if there is a `place` for it or one is free now.
    /// `asked` is empty, or has the reply to each lookup's first call.
    pub async fn look_now(
        &self,
        lookups: &[Rc<dyn Lookup>],
        asked: Vec<Asked>,
        place: Option<Place>,
    ) -> Vec<Result<Looked>> {
        let mut all = if !asked.is_empty() || lookups.is_empty() {
            let mut all = Vec::with_capacity(asked.len());
            for (lookup, asked) in lookups.iter().zip(asked) {
                all.push(self.adopt(&**lookup, Terms::default(), asked, true).await);
            }
            all
        } else {
            self.look(lookups, Some(place.into_iter().collect()), None).await
        };

        let is_limited = |at: &usize| all[*at].as_ref().is_ok_and(Looked::is_unleased);
        let limited: Vec<usize> = (0..all.len()).filter(is_limited).collect();
        if !limited.is_empty() {
            let lookups: Vec<_> = limited.iter().map(|&at| lookups[at].clone()).collect();
            let places = Box::pin(Place::take_free(&self.tenant, &lookups)).await;
            if !places.is_empty() {
                for (at, looked) in limited.into_iter().zip(Box::pin(self.look(&lookups, Some(places), None)).await) {
                    // After a transaction this look sees the commands behind its own, so only a lease counts.
                    if !self.is_in_transaction || looked.as_ref().is_ok_and(|looked| !looked.grants.is_empty()) {
                        all[at] = looked;
                    }
                }
            }
        }
        all
    }

    pub async fn look_at(&self, lookup: Rc<dyn Lookup>, asked: Option<Asked>) -> Result<Looked> {
        match asked {
            Some(asked) if Limit::of(lookup.rule()).is_none() => {
                self.adopt(&*lookup, Terms::default(), asked, true).await
            }
            asked => Box::pin(self.look_now(&[lookup], asked.into_iter().collect(), None)).await.swap_remove(0),
        }
    }

    /// With `places`, takes the leases that are free and either have no limit or have one of those places.
    ///
    /// It runs as a task of its own: if the caller goes, a lease that is being granted must still be given up.
    pub(super) async fn look(
        &self,
        lookups: &[Rc<dyn Lookup>],
        places: Option<Vec<Place>>,
        waiting_since: Option<i64>,
    ) -> Vec<Result<Looked>> {
        let (caller, lookups, count) = (self.clone(), lookups.to_vec(), lookups.len());
        let looking = tokio::task::spawn_local(async move {
            let holder = new_holder();
            let may_lease = |lookup: &Rc<dyn Lookup>| {
                let limit = Limit::of(lookup.rule());
                places
                    .as_ref()
                    .is_some_and(|places| limit.is_none_or(|it| places.iter().any(|place| place.is_under(&it))))
            };
            let terms = |(position, lookup): (usize, &Rc<dyn Lookup>)| Terms {
                holder: may_lease(lookup).then_some(holder + position as i64),
                waiting_since,
                target: Target::Backend,
            };
            let (at, terms): (_, Vec<_>) = (Instant::now(), lookups.iter().enumerate().map(terms).collect());
            let mut calls: Vec<_> = lookups.iter().zip(&terms).map(|(lookup, &terms)| lookup.call(terms)).collect();
            let replies = match calls.pop_if(|_| count == 1) {
                Some(only) => vec![caller.run(only).await],
                None => caller.tenant.run_all(caller.protocol, &calls).await,
            };
            let adopt = |((lookup, terms), reply)| caller.adopt(Rc::as_ref(lookup), terms, Asked { reply, at }, false);
            let all = join_all(lookups.iter().zip(terms).zip(replies).map(adopt)).await;
            join_all(places.into_iter().flatten().map(|place| place.assign(&lookups, &all))).await;
            all
        });
        let ended = || Err(Frame::from_error("ERR larder is stopping"));
        looking.await.unwrap_or_else(|_| std::iter::repeat_with(ended).take(count).collect())
    }

    /// A look that takes no lease, for a caller whose wait was cut short: its client may have gone.
    pub async fn glance(&self, lookups: &[Rc<dyn Lookup>]) -> Vec<Result<Looked>> {
        self.look(lookups, None, None).await
    }

    /// Makes sense of a reply. If that tells of an outage, the proxy's own store is asked in the back end's place.
    async fn adopt(&self, lookup: &dyn Lookup, mut terms: Terms, asked: Asked, is_first: bool) -> Result<Looked> {
        let (tenant, Asked { reply, mut at }) = (&self.tenant, asked);
        let is_from_backend = !reply.is_error();
        let answer = match Answer::new(reply) {
            Ok(answer) => answer,
            Err(error) if self.is_in_transaction && !error.is_error_with("OOM") => return Err(error),
            Err(error) => {
                if is_first && Limit::of(lookup.rule()).is_none() {
                    terms.holder = Some(new_holder());
                }
                at = Instant::now();
                Box::pin(outage::look(tenant, lookup, terms, error)).await?
            }
        };
        let grant = |token: bytes::Bytes| {
            let owed = Token::parse(&token).map_or(1, |token| token.span().count());
            let (name, is_miss) = (tenant.name_of(lookup.name()), answer.status() == b"miss");
            let loading = tenant.services.process.loads.grant(name, &token, Some(at), (lookup.lease(), owed), is_miss);
            tenant.recorder().add(Counter::OutageLeases, (!is_from_backend).into());
            Grant::new(tenant.clone(), Lease { name: lookup.name().clone(), token, rule: lookup.rule() }, loading)
        };
        Ok(Looked { grants: answer.tokens().into_iter().map(grant).collect(), answer, is_from_backend })
    }

    /// Call as the reply that holds the tokens is made.
    pub fn pass_to_client(&self, grants: impl IntoIterator<Item = Grant>) {
        for grant in grants {
            match &self.leases {
                Some(leases) => leases.add(grant),
                None => drop(grant.deliver()),
            }
        }
    }
}
