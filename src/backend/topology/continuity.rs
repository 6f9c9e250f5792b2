//! Noticing a restart or a failover where `INFO` does not tell of it.
//!
//! With no run to give to the scripts, each new connection examines the ledger itself, and ends its epoch if the
//! server may lack invalidations. Two things that a script can reach do not outlive a process: the addresses in its
//! Lua heap, which the system randomises, and its script cache. So once a database has been examined, a *receipt* is
//! left in that cache: an empty script that names the database and the address. Every proxy finds it there, so none
//! ends the epoch again merely because it has started or reconnected. The ledger's member `server` has the address too,
//! for a process that was a replica in between and has got its data from another.
//!
//! A proxy that does know the run leaves a receipt for that, so that a ledger which it has started is not ended either.

use std::collections::{HashMap, HashSet};
use std::io;
use std::rc::Rc;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use sha1::{Digest, Sha1};

use crate::backend::connecting::connection::Connection;
use crate::backend::connecting::handshake::Facts;
use crate::backend::layout::LEDGER;
use crate::backend::{Backend, MissingAbility, Node, Pool, Shape, without_comments};
use crate::resp::{Frame, command};

/// Redis has one interpreter, of this version. A server with a pool of them has no one address.
const ASK_THE_ADDRESS: &[u8] = b"return _VERSION == 'Lua 5.1' and tostring(redis) or ''";
/// Above every run that `INFO` gives, and still exact in Lua. By itself it is the run of no ledger.
const STAND_IN_RUNS: u64 = 1 << 50;

static EXAMINE: LazyLock<String> = LazyLock::new(|| without_comments(include_str!("../../../lua/continuity.lua")));

#[derive(Default)]
pub struct Continuity(Mutex<Memory>);

#[derive(Default)]
struct Memory {
    /// The servers that have been seen not to be primaries, with the databases that have been examined since. Their
    /// receipts are older than their data.
    demoted: HashMap<Node, HashSet<u32>>,
    /// The run and promotion that each server has last been given a receipt for.
    attested: HashMap<Node, (u64, u64)>,
}

impl Continuity {
    pub fn note_demotion(&self, node: &Node) {
        self.lock().demoted.insert(node.clone(), HashSet::new());
    }

    fn lock(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Pool {
    /// What larder does without, on a server that names no run.
    pub async fn lack_of_run(self: &Rc<Self>) -> MissingAbility {
        if self.ask_any(&address_request(&self.router.backend)).await.is_error() {
            MissingAbility::Run
        } else {
            MissingAbility::Info
        }
    }
}

/// The reply is the same on every connection to one process, until `SCRIPT FLUSH`.
pub fn address_request(backend: &Backend) -> Bytes {
    on_the_ledgers_server(backend, b"EVAL", ASK_THE_ADDRESS)
}

/// Leaves the receipt for a run that `INFO` has named, once.
pub async fn attest_run(backend: &Backend, node: &Node, connection: &mut Connection, facts: &Facts) -> io::Result<()> {
    let run = (facts.run, facts.promotion);
    if *node == Node::Embedded || backend.continuity.lock().attested.insert(node.clone(), run) == Some(run) {
        return Ok(());
    }
    if let Ok(address) = connection.ask_one(address_request(backend)).await?.ok() {
        Receipt::for_run(run, fingerprint(&address)).leave(backend, connection).await?;
    }
    Ok(())
}

/// Gives the run for this connection's scripts: 0 once the ledger can be trusted as it is, and otherwise one that no
/// ledger from another process has. `Err` is a refusal that will pass.
pub async fn examine_ledger(
    backend: &Backend,
    node: &Node,
    connection: &mut Connection,
    database: u32,
) -> io::Result<Result<u64, Frame>> {
    let address = connection.ask_one(address_request(backend)).await?;
    if address.is_error_with("NOPERM") {
        return Ok(Ok(STAND_IN_RUNS));
    } else if address.is_error_with("ERR") {
        MissingAbility::Run.warn_once();
        return Ok(Ok(0));
    } else if address.is_error() {
        return Ok(Err(address));
    }
    MissingAbility::Info.warn_once();
    let server = fingerprint(&address);
    let receipt = Receipt::for_database(database, server);
    let was_demoted = backend.continuity.lock().demoted.get(node).is_some_and(|examined| !examined.contains(&database));
    let is_examined = !was_demoted && receipt.is_there(backend, connection).await?;
    let is_new = was_demoted || !is_examined && !has_attested_run(backend, connection, server).await?;
    let arguments = [server, is_new.into()].map(|number| number.to_string());
    let examine = [b"EVAL", EXAMINE.as_bytes(), b"1", LEDGER, arguments[0].as_bytes(), arguments[1].as_bytes()];
    if connection.ask_one(command(&examine)).await?.is_error() {
        return Ok(Ok(STAND_IN_RUNS + server));
    } else if !is_examined {
        receipt.leave(backend, connection).await?;
        backend.continuity.lock().demoted.get_mut(node).map(|examined| examined.insert(database));
    }
    Ok(Ok(0))
}

/// Whether the ledger was started on this process, by a proxy that knew its run.
async fn has_attested_run(backend: &Backend, connection: &mut Connection, server: u64) -> io::Result<bool> {
    let scores = connection.ask_one(command(&[b"ZMSCORE", LEDGER, b"run", b"promotion"])).await?;
    let mut facts = scores.children().map(|score| score.string().parse().map_or(0, |score: f64| score.abs() as u64));
    let run = (facts.next().unwrap_or(0), facts.next().unwrap_or(0));
    Receipt::for_run(run, server).is_there(backend, connection).await
}

fn fingerprint(address: &Frame) -> u64 {
    let [a, b, c, d, ..] = Sha1::digest(address.text()).0;
    u64::from(u32::from_be_bytes([a, b, c, d])) + 1
}

struct Receipt(String);

impl Receipt {
    fn for_database(database: u32, server: u64) -> Self {
        Self(format!("return 'larder has examined database {database} on {server}'"))
    }

    fn for_run((run, promotion): (u64, u64), server: u64) -> Self {
        Self(format!("return 'larder has met run {run}, promoted at {promotion}, on {server}'"))
    }

    async fn is_there(&self, backend: &Backend, connection: &mut Connection) -> io::Result<bool> {
        let digest = hex::encode(Sha1::digest(&self.0));
        Ok(!connection.ask_one(on_the_ledgers_server(backend, b"EVALSHA", digest.as_bytes())).await?.is_error())
    }

    async fn leave(&self, backend: &Backend, connection: &mut Connection) -> io::Result<()> {
        connection.ask_one(on_the_ledgers_server(backend, b"EVAL", self.0.as_bytes())).await.map(drop)
    }
}

/// A server that hides its shards routes by the key. A Cluster's node is asked directly, and would redirect.
fn on_the_ledgers_server(backend: &Backend, verb: &[u8], script: &[u8]) -> Bytes {
    if backend.topology().shape == Shape::Cluster {
        command(&[verb, script, b"0"])
    } else {
        command(&[verb, script, b"1", LEDGER])
    }
}
