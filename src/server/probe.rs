//! `larder --probe`: what the back end is, what works there, and what larder does without.

use std::io;
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::timeout;

use crate::backend::layout::{self, Companion, LEDGER};
use crate::backend::{
    Backend, Listener, MissingAbility, Node, Pool, Purpose, Role, Router, ServerInfo, Shape, info_field,
};
use crate::config::{NearMode, Settings};
use crate::follow;
use crate::metrics::Metrics;
use crate::near;
use crate::resp::{Frame, Protocol, command};
use crate::tenant::{ProcessState, Services};
use crate::units::format_duration;

const REHEARSAL: &str = include_str!("probe.lua");

#[derive(Default)]
struct Report(String);

impl Report {
    fn add(&mut self, label: &str, text: impl ToString) {
        self.0 += &format!("{label:<10}{}\n", text.to_string().replace(char::is_control, " "));
    }
}

/// Gives the report, and an error if the patterns cannot run, or changes in a followed database could be missed.
pub async fn probe(settings: &Settings) -> (String, io::Result<()>) {
    let mut report = Report::default();
    report.add("back end", &settings.backend);
    // A little is left for starting and printing.
    let limit = settings.backend_timeout.mul_f32(0.9);
    let outcome = timeout(limit, examine(settings, &mut report)).await.unwrap_or_else(|_| {
        let limit = format_duration(settings.backend_timeout);
        Err(explained(&format!("timed out with no reply within backend-timeout ({limit})")))
    });
    let obstacle = outcome.err().map(|cause| cause.replace(char::is_control, " "));
    let outcome = obstacle.map_or(Ok(()), |cause| Err(io::Error::other(format!("the patterns cannot run: {cause}"))));
    let following = examine_following(settings, outcome.is_ok(), &mut report).await;
    (report.0, outcome.and(following))
}

async fn examine_following(settings: &Settings, has_backend: bool, report: &mut Report) -> io::Result<()> {
    let mut outcome = Ok(());
    for followed in &settings.follow {
        let services = has_backend.then(|| start_router(settings)).transpose()?;
        let services = services.map(|router| Services::new(router, ProcessState::new(settings), settings.limits));
        let findings = follow::probe(followed, services.as_ref()).await;
        findings.lines.iter().for_each(|(label, text)| report.add(label, text));
        if findings.could_miss_changes {
            outcome = Err(io::Error::other(format!("changes in {} could be missed", followed.server)));
        }
    }
    outcome
}

fn start_router(settings: &Settings) -> io::Result<Rc<Router>> {
    let backend = Backend::new(settings)?;
    let router = Router::start(backend.clone(), Metrics::new(false, 0).recorder());
    spawn_local(backend.watch());
    Ok(router)
}

async fn examine(settings: &Settings, report: &mut Report) -> Result<(), String> {
    let router = start_router(settings).map_err(|error| error.to_string())?;
    let backend = &router.backend;
    let pool = Pool::new(router.clone(), backend.home(), Protocol::Resp2, Purpose::Commands);
    let failed = |reply: Frame| explained(&reply.string());
    let first = pool.any_link().await.map_err(failed)?;
    let info = first.ask(&command(&["INFO"])).await;
    let hello = first.ask(&command(&["HELLO"])).await;
    let server = ServerInfo::read(&info, &hello);
    report.add("server", description(&router, &info.string(), &server));
    if server.role == Some(Role::Replica) && !router.is_cluster() {
        return Err("the server is a replica, which serves only reads. Remedy: use the primary's address".into());
    } else if !backend.abilities().scripts {
        let refusal = first.ask(&command(&[b"EVAL", &b"return 1"[..], b"1", LEDGER])).await;
        return Err(format!("{} (it said: {})", MissingAbility::Scripts, refusal.string()));
    }

    let primaries = router.primaries();
    let rehearsals = join_all(primaries.iter().map(|node| rehearse(&pool, node))).await;
    let rehearsals = rehearsals.into_iter().collect::<Result<Vec<_>, _>>()?;
    let works = "Redis's own commands, if-modified-since, one load per miss, group invalidation, time ranges";
    report.add("works", works);
    let has_all_keys = !rehearsals.contains(&Rehearsal::KeysDenied);
    if !has_all_keys {
        report.add("untried", "writes and channels, since this user may use only some keys. See docs/access.md");
    }
    if router.shape() != Shape::Embedded && settings.near_cache != NearMode::Off {
        try_tracking(&router, &first.node, report).await;
    }
    let unknown_run = if server.run == 0 { Some(pool.lack_of_run().await) } else { None };
    backend.abilities().lacks().into_iter().chain(unknown_run).for_each(|lack| report.add("lacks", lack));
    try_notifications(&pool, has_all_keys, report).await;
    Ok(())
}

fn description(router: &Router, info: &str, server: &ServerInfo) -> String {
    let product = match (info_field(info, "valkey_version"), server.version) {
        _ if router.shape() == Shape::Embedded => return "the embedded store".into(),
        (Some(version), _) => format!("Valkey {version}"),
        (None, (0, _, _)) => "of an unknown version".into(),
        (None, (major, minor, patch)) => format!("Redis {major}.{minor}.{patch}"),
    };
    match (router.shape(), router.primaries().as_slice()) {
        (Shape::Cluster, [_]) => format!("{product}, a Cluster of 1 shard"),
        (Shape::Cluster, primaries) => format!("{product}, a Cluster of {} shards", primaries.len()),
        (Shape::Sentinel, [primary]) => format!("{product} at {primary}, the primary that Sentinel names"),
        _ if router.is_sharded() => format!("{product}, sharded behind one address"),
        _ => format!("{product}, standalone"),
    }
}

#[derive(PartialEq, Eq)]
enum Rehearsal {
    Passed,
    KeysDenied,
}

/// Runs the commands that the patterns need, on a key that is gone again before the script ends.
async fn rehearse(pool: &Rc<Pool>, node: &Node) -> Result<Rehearsal, String> {
    let slot = pool.router.a_slot_of(node);
    let key = [&layout::prefix(Companion::Marker, slot)[..], format!("probe{}", fastrand::u64(..)).as_bytes()].concat();
    let reply = pool.ask(slot, &command(&[b"EVAL", REHEARSAL.as_bytes(), b"1", &key])).await;
    let ledger = layout::LEDGER_SLOT;
    let on_ledger = pool.ask(ledger, &command(&[b"EVAL", &b"return 1"[..], b"1", LEDGER])).await;
    let by_digest = pool.ask(ledger, &command(&[b"EVALSHA", &[b'0'; 40][..], b"1", LEDGER])).await;
    on_ledger.ok().map_err(|error| explained(&error.string()))?;
    if !by_digest.is_error_with("NOSCRIPT") {
        return Err(explained(&by_digest.string()));
    } else if reply.is_error_with("NOPERM") {
        return Ok(Rehearsal::KeysDenied);
    }
    let mut refusal = reply.ok().map_err(|error| explained(&error.string()))?.children();
    let Some(name) = refusal.next() else { return Ok(Rehearsal::Passed) };
    Err(format!("a script may not run {}: {}", name.string(), explained(&refusal.take_one().string())))
}

struct Deaf;

impl Listener for Deaf {
    fn push(&self, _: Frame) {}

    fn closed(&self) {}
}

async fn try_tracking(router: &Rc<Router>, node: &Node, report: &mut Report) {
    let pool = Pool::new(router.clone(), router.backend.home(), Protocol::Resp3, Purpose::Tracking(Rc::new(Deaf)));
    match async { near::try_notices(&*pool.link(node).await?, router.a_slot_of(node)).await }.await {
        Ok(()) => report.add("works", "the near cache"),
        Err(refusal) if refusal.is_error_with("NOPERM") && refusal.string().contains("key") => {
            report.add("untried", "the near cache, since this user may use only some keys");
        }
        Err(_) if router.backend.abilities().hidden_shards => {}
        Err(refusal) => report.add(
            "lacks",
            format!(
                "tracking, so there is no near cache and each read goes to the server ({}). Remedy: use a server \
                 and a user with HELLO 3 and CLIENT TRACKING in BCAST mode",
                refusal.string().trim_start_matches("ERR ")
            ),
        ),
    }
}

/// A user that may use only some keys is meant to have only their channels, and larder does not know which they are.
async fn try_notifications(pool: &Rc<Pool>, has_all_keys: bool, report: &mut Report) {
    let channel = layout::companion(Companion::Lease, b"probe");
    let published = pool.ask_any(&command(&[&b"PUBLISH"[..], &channel, b""])).await;
    // This connection is not used again.
    let subscribed = pool.ask_any(&command(&[&b"SUBSCRIBE"[..], &channel])).await;
    let is_expected =
        |reply: &Frame| !has_all_keys && reply.is_error_with("NOPERM") && reply.string().contains("channel");
    if let Some(refusal) = [subscribed, published].iter().find(|reply| reply.is_error() && !is_expected(reply)) {
        let text = format!(
            "notifications, so a waiter may learn of a load a second late ({}). Remedy: allow SUBSCRIBE, UNSUBSCRIBE \
             and PUBLISH, and for each of the user's key patterns ~PATTERN, the channels &larder:{{????}}?:PATTERN",
            refusal.string()
        );
        report.add("lacks", text);
    }
}

/// A cause, with its remedy.
fn explained(cause: &str) -> String {
    let remedies: [(&[&str], &str); 9] = [
        (&["sentinel-password", "Sentinel"], "check the Sentinels' addresses, their password and the primary's name"),
        (
            &["credentials", "NOAUTH", "WRONGPASS"],
            "give the right user and password, in the URL or backend-password-file",
        ),
        (&["not valid for name"], "use the certificate's name in the URL, or set backend-tls-name"),
        (&["certificate"], "set backend-tls-ca to the authority that signed the server's certificate"),
        (&["NOPERM", "ACL", "can't run this command"], "give the user the rights in docs/access.md"),
        (&["OOM"], "free some memory, or set a maxmemory-policy that evicts"),
        (&["READONLY"], "use the primary's address"),
        (&["TLS", "closed", "reset"], "check whether the server wants rediss:// or redis://, or a client certificate"),
        (&["unavailable", "timed out"], "check the address, that the server runs, and that this machine may reach it"),
    ];
    let remedy = remedies.iter().find(|(signs, _)| signs.iter().any(|sign| cause.contains(sign)));
    let remedy = remedy.map_or("use a server and a user that allow it", |(_, remedy)| remedy);
    format!("{}. Remedy: {remedy}", cause.trim_start_matches("ERR ").trim_end_matches('.'))
}
