//! Answers the admin port's questions.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, select_ok};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::proxy::Proxy;
use crate::admin::{Following, Inspect, Lease, Node, Overview, WarmJob};
use crate::backend::{Pool, Purpose, Router, Shape};
use crate::config::{NearMode, Secret};
use crate::follow;
use crate::loads::Row;
use crate::resp::{Frame, Protocol, command};
use crate::stored::ledger_reach;

const QUESTIONS_QUEUED: usize = 64;
const FIRST_CONTACT_INTERVAL: Duration = Duration::from_secs(1);

type Readiness = Result<(), String>;

pub struct Inspector {
    proxy: Arc<Proxy>,
    readiness: Question<Readiness>,
    ledger_reach: Question<Option<Duration>>,
}

impl Inspector {
    pub fn start(proxy: Arc<Proxy>, router: Rc<Router>) -> Arc<Self> {
        spawn_local(make_first_contact(router.clone()));
        let pool = home_pool(&router);
        let (readiness, ledger_reach) = (Question::new(pool.clone(), probe), Question::new(pool, ledger_reach));
        Arc::new(Self { proxy, readiness, ledger_reach })
    }
}

/// Back-end connections belong to one thread, so a task there does the asking, once for all who are waiting.
struct Question<T>(mpsc::Sender<oneshot::Sender<T>>);

impl<T: Clone + 'static> Question<T> {
    fn new(pool: Rc<Pool>, answer: impl AsyncFn(&Rc<Pool>) -> T + 'static) -> Self {
        let (questions, mut asked) = mpsc::channel::<oneshot::Sender<T>>(QUESTIONS_QUEUED);
        spawn_local(async move {
            let mut askers = Vec::new();
            while asked.recv_many(&mut askers, QUESTIONS_QUEUED).await > 0 {
                let answer = answer(&pool).await;
                askers.drain(..).for_each(|asker| drop(asker.send(answer.clone())));
            }
        });
        Self(questions)
    }

    /// None once larder is stopping.
    async fn ask(&self) -> Option<T> {
        let (asker, answer) = oneshot::channel();
        let _ = self.0.send(asker).await;
        answer.await.ok()
    }
}

fn home_pool(router: &Rc<Router>) -> Rc<Pool> {
    Pool::new(router.clone(), router.backend.home(), Protocol::Resp2, Purpose::Commands)
}

/// Learns what the back end is, and logs what is wrong with it, without waiting for a client.
async fn make_first_contact(router: Rc<Router>) {
    while home_pool(&router).any_link().await.is_err() {
        tokio::time::sleep(FIRST_CONTACT_INTERVAL).await;
    }
}

/// A Cluster counts as ready while any primary answers, since the proxy can still serve that one's keys.
async fn probe(pool: &Rc<Pool>) -> Readiness {
    let ping = &command(&["PING"]);
    let cause = |reply: Frame| reply.string().trim_start_matches("ERR ").to_owned();
    let first = pool.router.owner(0).await.map_err(cause)?;
    let others = pool.router.primaries().into_iter().filter(|node| *node != first).collect::<Vec<_>>();
    let pings = others.into_iter().chain([first]).map(|node| {
        Box::pin(async move {
            let reply = pool.ask_node(&node, ping).await;
            if reply.is_error_with("NOAUTH") || reply.is_error_with("NOPERM") { Ok(reply) } else { reply.ok() }
        })
    });
    select_ok(pings).await.map(drop).map_err(cause)
}

impl Inspect for Inspector {
    fn readiness(&self) -> BoxFuture<'_, Readiness> {
        Box::pin(async {
            if self.proxy.is_draining() {
                return Err("larder is draining".to_owned());
            }
            self.readiness.ask().await.unwrap_or_else(|| Err("larder is stopping".to_owned()))
        })
    }

    fn ledger_reach(&self) -> BoxFuture<'_, Option<Duration>> {
        Box::pin(async { self.ledger_reach.ask().await.flatten() })
    }

    fn overview(&self) -> Overview {
        overview(&self.proxy)
    }

    fn password(&self) -> Option<Secret> {
        self.proxy.settings.current_password()
    }
}

pub fn near_cache_mode(proxy: &Proxy) -> &'static str {
    match proxy.settings.near_cache {
        _ if proxy.backend.topology().shape == Shape::Embedded => "off",
        NearMode::Strict => "strict",
        NearMode::Coherent => "coherent",
        NearMode::Relaxed => "relaxed",
        NearMode::Off => "off",
    }
}

fn overview(proxy: &Proxy) -> Overview {
    let topology = proxy.backend.topology();
    let nodes = topology.primaries.iter().enumerate();
    let leases = proxy.state.loads.rows().into_iter();
    let warm_jobs = proxy.warm_jobs.all().into_iter();
    Overview {
        backend: proxy.settings.backend.to_string(),
        topology: topology.shape.name(),
        nodes: nodes.map(|(index, node)| Node { address: node.to_string(), slots: topology.slots_of(index) }).collect(),
        near_cache: near_cache_mode(proxy),
        threads: proxy.settings.threads,
        uptime: proxy.started.elapsed(),
        leases: leases
            .map(|Row { database, name: key, length, remaining, waiters }| Lease {
                key,
                length,
                database,
                remaining,
                waiters,
            })
            .collect(),
        following: proxy.following.iter().map(following).collect(),
        warm_jobs: warm_jobs
            .map(|job| WarmJob { name: job.name, last_run: job.last_run, duration: job.duration, error: job.error })
            .collect(),
    }
}

fn following(status: &follow::Status) -> Following {
    Following {
        source: status.source.clone(),
        slot: status.slot.clone(),
        lag_seconds: status.lag().as_secs_f64(),
        is_reader: status.is_reader(),
        problem: status.problem(),
    }
}
