//! `max-loads`: a load under a rule with that limit holds one of its places, which all proxies share in Redis.
//!
//! A proxy's own callers wait in the order of their arrival, and only the first has a turn in Redis's queue. Where Redis
//! cannot keep the places, the proxy's own store does, so that the limit holds for each proxy.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::look::Looked;
use crate::backend::layout::{Companion, companion, slot_of};
use crate::backend::{Call, Identity, Ledger, random_number, script};
use crate::metrics::Gauge;
use crate::patterns::{Lookup, Rule, Token, millis};
use crate::resp::Protocol;
use crate::tenant::Tenant;

/// How long a caller waits to ask again if neither store answers.
const RETRY: Duration = Duration::from_millis(250);

/// As `lua/places.lua` has them.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Take { length: Duration, waited: Option<Duration> },
    Assign { heir: i64, leases: i64, length: Duration },
    Release(i64),
    Renew(Duration),
}

/// A rule with `max-loads`.
#[derive(Clone)]
pub(super) struct Limit(Rule);

impl Limit {
    pub fn of(rule: Option<Rule>) -> Option<Self> {
        rule.filter(|rule| rule.namespace().max_loads.is_some()).map(Self)
    }

    fn id(&self) -> usize {
        2 * self.0.namespace().label.id + usize::from(matches!(self.0, Rule::Series(_)))
    }

    /// Named for the rule's `match`, so that a user with the rights to the companions of its keys has these too.
    fn key(&self) -> Vec<u8> {
        let kind = if matches!(self.0, Rule::Series(_)) { ":series" } else { ":keys" };
        companion(Companion::Places, format!("{}{kind}", self.0.namespace().label.text).as_bytes())
    }

    /// Gives the script's reply, or None after an error.
    async fn ask(&self, keeper: &Rc<Tenant>, name: i64, change: Change) -> Option<i64> {
        let (word, length, count, heir) = match change {
            Change::Take { length, waited } => ("take", length, waited.map(millis), 0),
            Change::Assign { heir, leases, length } => ("assign", length, Some(leases), heir),
            Change::Release(leases) => ("release", Duration::ZERO, Some(leases), 0),
            Change::Renew(length) => ("renew", length, None, 0),
        };
        let key = self.key();
        let mut call = Call::new(script!("places"), slot_of(&key), Ledger::Unused);
        call.key(&key).key(&[&key[..], b":turns"].concat()).key(&[&key[..], b":details"].concat());
        call.text("change", word).number("name", name).number("limit", self.0.namespace().max_loads? as i64);
        call.number("length", millis(length)).optional("count", count).number("heir", heir);
        keeper.run(Protocol::Resp2, call.into()).await.integer()
    }

    /// For the load that a token is a part of, whichever store has its place.
    pub async fn change(&self, tenant: &Tenant, token: &Token, change: Change) {
        self.ask(&shared_keeper(tenant), token.load(), change).await;
        if let Some(own) = tenant.services.process.stand_in.is_started().then(|| tenant.services.stand_in(0)).flatten()
        {
            self.ask(&own, token.load(), change).await;
        }
    }
}

/// A limit holds across databases, so its places are in the one of the back end's URL.
fn shared_keeper(tenant: &Tenant) -> Rc<Tenant> {
    let database = tenant.services.router.backend.settings.database;
    tenant.services.tenant(Identity { database, ..tenant.identity().clone() })
}

/// A place that no load has yet, or a turn for one. Dropping it frees it.
pub struct Place {
    limit: Limit,
    name: i64,
    length: Duration,
    /// The store that has it.
    keeper: Option<Rc<Tenant>>,
}

impl Place {
    fn wanted(limit: Limit, length: Duration) -> Self {
        Self { limit, name: random_number(), length, keeper: None }
    }

    /// For each limit that the lookups are under, a place if one is free and nobody waits for it.
    pub(super) async fn take_free(tenant: &Tenant, lookups: &[Rc<dyn Lookup>]) -> Vec<Self> {
        let (mut tried, mut taken) = (Vec::new(), Vec::new());
        for lookup in lookups {
            let Some(limit) = Limit::of(lookup.rule()).filter(|limit| !tried.contains(&limit.id())) else { continue };
            tried.push(limit.id());
            let is_awaited =
                tenant.services.process.loads.queue_of_limit(limit.id(), tenant.user).turn.try_lock().is_err();
            let mut place = Self::wanted(limit, lookup.lease());
            if !is_awaited && place.take(tenant, None).await.is_zero() {
                taken.push(place);
            } else {
                place.keeper = None;
            }
        }
        taken
    }

    /// None for a lookup without a limit.
    pub fn wait_for_lookup(tenant: Rc<Tenant>, lookup: &dyn Lookup) -> Option<impl Future<Output = Self> + use<>> {
        let (limit, length) = (Limit::of(lookup.rule())?, lookup.lease());
        Some(async move { Self::wait_for(&tenant, limit, length).await })
    }

    pub(super) async fn wait_for(tenant: &Tenant, limit: Limit, length: Duration) -> Self {
        let (since, _counted) = (Instant::now(), Queued::new(tenant));
        // Held from the start, so that it lasts from each waiter to the next.
        let _subscription = shared_keeper(tenant).notices.subscription(limit.key());
        let queue = tenant.services.process.loads.queue_of_limit(limit.id(), tenant.user);
        let _turn = queue.turn.lock().await;
        let mut place = Self::wanted(limit, length);
        loop {
            let keeper = place.keeper.clone().unwrap_or_else(|| shared_keeper(tenant));
            let (subscription, name) = (keeper.notices.subscription(place.limit.key()), place.name.to_string());
            let interest = subscription.interest(move |turn| turn == name.as_bytes());
            subscription.confirm().await;
            while place.keeper.as_ref().is_none_or(|latest| Rc::ptr_eq(latest, &keeper)) {
                match place.take(tenant, Some(since.elapsed())).await {
                    Duration::ZERO => return place,
                    _ if place.keeper.as_ref().is_some_and(|latest| !Rc::ptr_eq(latest, &keeper)) => {}
                    pause => drop(tokio::time::timeout(pause, interest.notice()).await),
                }
                subscription.confirm().await;
            }
        }
    }

    pub(super) fn is_under(&self, limit: &Limit) -> bool {
        self.limit.id() == limit.id()
    }

    /// Gives it to the leases that a look has granted under its limit, or frees it if there are none.
    pub(super) async fn assign(mut self, lookups: &[Rc<dyn Lookup>], all: &[crate::patterns::Result<Looked>]) {
        let is_its = |lookup: &Rc<dyn Lookup>| Limit::of(lookup.rule()).is_some_and(|limit| self.is_under(&limit));
        let answers =
            lookups.iter().zip(all).filter(|(lookup, _)| is_its(lookup)).filter_map(|(_, it)| it.as_ref().ok());
        let tokens: Vec<Token> =
            answers.flat_map(|looked| looked.answer.tokens()).filter_map(|it| Token::parse(&it)).collect();
        let heir = tokens.first().map_or(0, Token::load);
        let leases = tokens.iter().filter(|token| token.load() == heir).map(|token| token.span().count()).sum();
        if let Some(keeper) = self.keeper.take() {
            self.limit.ask(&keeper, self.name, Change::Assign { heir, leases, length: self.length }).await;
        }
    }

    /// Gives zero if it was taken, and otherwise the time after which to ask again.
    async fn take(&mut self, tenant: &Tenant, waited: Option<Duration>) -> Duration {
        let change = Change::Take { length: self.length, waited };
        let earlier = self.keeper.replace(shared_keeper(tenant));
        let mut pause = self.limit.ask(&shared_keeper(tenant), self.name, change).await;
        if pause.is_none() {
            self.keeper = tenant.services.stand_in(0);
            if let Some(own) = &self.keeper {
                pause = self.limit.ask(own, self.name, change).await;
            }
        }
        // A turn in the other store would hold up that one's queue.
        self.free_in(earlier.filter(|earlier| self.keeper.as_ref().is_none_or(|latest| !Rc::ptr_eq(latest, earlier))));
        pause.map_or(RETRY, |pause| Duration::from_millis(pause.unsigned_abs()))
    }

    fn free_in(&self, keeper: Option<Rc<Tenant>>) {
        let Some(keeper) = keeper else { return };
        let (limit, name, freeing) =
            (self.limit.clone(), self.name, Change::Assign { heir: 0, leases: 0, length: self.length });
        tokio::task::spawn_local(async move { _ = limit.ask(&keeper, name, freeing).await });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let keeper = self.keeper.take();
        self.free_in(keeper);
    }
}

/// Counts a load that waits for a place.
struct Queued<'a>(&'a Tenant);

impl<'a> Queued<'a> {
    fn new(tenant: &'a Tenant) -> Self {
        tenant.recorder().adjust(Gauge::LoadsQueued, 1);
        Self(tenant)
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.recorder().adjust(Gauge::LoadsQueued, -1);
    }
}
