//! Going on while the back end is down. The same scripts run in the proxy's own store, so callers still get one lease
//! for each key. That store keeps a value only for `outage-grace`.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::backend::is_outage;
use crate::backend::layout::{self, Companion, companion};
use crate::config::WhenBackendIsDown;
use crate::near::Kind;
use crate::patterns::invalidate::{Effect, Invalidation};
use crate::patterns::tags::required;
use crate::patterns::{Answer, Ended, Ending, Lookup, OneCall, Result, Rule, Target, Terms, Verdict, stand_in_holder};
use crate::resp::{Encode, Frame, Protocol, command};
use crate::stored::{Content, Labels, Value, hash_of};
use crate::tenant::{Services, Tenant};

/// Whether loads go on in spite of this error. A Redis too full to grant a lease counts as down for that lease.
pub(super) fn is_bridged(tenant: &Tenant, rule: Option<&Rule>, error: &Frame) -> bool {
    let (backend, rule) = (&tenant.services.router.backend, rule.map(Rule::namespace));
    let has_url = rule.is_some_and(|rule| rule.origin.is_some());
    let own_choice = rule.and_then(|rule| rule.when_backend_is_down);
    let choice = own_choice.or(tenant.services.process.when_backend_is_down);
    // A back end that has never answered is likelier to be misnamed than down, unless a rule says to do without it.
    let is_down = is_outage(error) && (backend.health.has_reached_the_backend() || has_url && own_choice.is_some());
    // Only Redis could tell whether another user may read what the origin has.
    let has_rights = !has_url || tenant.identity().credentials == backend.home().credentials;
    (is_down || error.is_error_with("OOM")) && has_rights && choice.map_or(!has_url, |it| it == WhenBackendIsDown::Load)
}

fn target(tenant: &Tenant) -> Target {
    let backend = &tenant.services.router.backend;
    match backend.health.outage() {
        Some(outage) => Target::StandIn { outage: outage.number, grace: backend.outage_grace },
        None => Target::StandIn { outage: 0, grace: Duration::ZERO },
    }
}

/// Answers a lookup that the back end has failed with `error`, or gives that back.
pub(super) async fn look(tenant: &Rc<Tenant>, lookup: &dyn Lookup, terms: Terms, error: Frame) -> Result<Answer> {
    let channel = lookup.question().channel;
    if let Some(value) =
        (channel == Companion::Lease && is_outage(&error)).then(|| last_known(tenant, lookup)).flatten()
    {
        return Ok(Answer::new(Frame::build(|out| out.bulk(&value)))?.with_status("stale"));
    }
    let is_bridged = channel != Companion::Guard && is_bridged(tenant, lookup.rule().as_ref(), &error);
    let own = is_bridged.then(|| tenant.stand_in()).flatten().ok_or(error)?;
    let target = target(tenant);
    let terms = Terms { holder: terms.holder.map(stand_in_holder), target, ..terms };
    let answer = Answer::new(own.run(Protocol::Resp2, lookup.call(terms).into()).await)?;
    Ok(if channel == Companion::Lease && answer.status() == b"hit" { answer.with_status("stale") } else { answer })
}

/// Ends or renews a lease that the proxy granted by itself. Nothing counts as stored.
pub(super) async fn end(tenant: &Tenant, ending: &dyn Ending) -> Result<Ended> {
    let Some(own) = tenant.stand_in() else { return Ok(Ended::UNSTORED) };
    let ended = Ended::read(own.run(Protocol::Resp2, ending.call(target(tenant)).into()).await)?;
    Ok(if ended.verdict == Verdict::Accepted { Ended { verdict: Verdict::Unstored, ..ended } } else { ended })
}

/// What the near cache had, during the first `outage-grace` of an outage.
fn last_known(tenant: &Tenant, lookup: &dyn Lookup) -> Option<bytes::Bytes> {
    let backend = &tenant.services.router.backend;
    let outage = backend.health.outage().filter(|outage| outage.began.elapsed() < backend.outage_grace)?;
    let copy = tenant.near_despite_outage()?.last_known(Kind::Value, lookup.name())?;
    let Content::Value(Value { bytes: Some(bytes), .. }) = &copy.record.content else { return None };
    let required = required(lookup.rule().as_ref().map(Rule::namespace), lookup.name(), Target::Backend);
    let has_ended = tenant.services.process.stand_in.has_ended(outage, copy.record.tags());
    (!has_ended && copy.record.meets(&Labels::new(&required))).then(|| bytes.clone())
}

/// Whether what is served during an outage must hear of writes.
pub fn has_grace_now(services: &Services) -> bool {
    let backend = &services.router.backend;
    backend.health.count_down() > 0 && !backend.outage_grace.is_zero()
}

/// Ends the grace of keys that a command may write. None stands for all, in every database.
pub async fn end_grace_of_keys(tenant: Rc<Tenant>, keys: Option<Vec<Vec<u8>>>) {
    let (services, database) = (&tenant.services, tenant.identity().database);
    let request = match &keys {
        Some(keys) => {
            services.near().into_iter().for_each(|near| keys.iter().for_each(|key| near.forget(database, key)));
            // Without its fence, a load that is under way is not kept either.
            let names = keys.iter().flat_map(|key| [key.clone(), companion(Companion::Fence, key)]);
            command(&[b"DEL".to_vec()].into_iter().chain(names).collect::<Vec<_>>())
        }
        None => {
            services.near().into_iter().for_each(|near| near.forget_all());
            command(&["FLUSHDB"])
        }
    };
    let databases = services.process.stand_in.databases_for(keys.map(|_| database));
    let tenants: Vec<_> = databases.into_iter().filter_map(|own| services.stand_in(own)).collect();
    join_all(tenants.iter().map(|own| own.pool(Protocol::Resp2).ask_any(&request))).await;
}

/// The same for an invalidation, whether or not Redis has it. Nothing is refreshed during the grace, so `OUTDATE` ends
/// a value too.
pub async fn end_grace_of_tags(tenant: &Tenant, invalidation: &Invalidation) {
    let (services, stand_in) = (&tenant.services, &tenant.services.process.stand_in);
    let Some(outage) = services.router.backend.health.outage().filter(|_| has_grace_now(services)) else { return };
    let tags = (invalidation.effect != Effect::Everything).then(|| layout::unpack(&invalidation.members).map(hash_of));
    stand_in.end_tags(outage, tags);
    for own in
        stand_in.databases_for(Some(tenant.identity().database)).into_iter().filter_map(|it| services.stand_in(it))
    {
        own.run(Protocol::Resp2, invalidation.call().into()).await;
    }
}
