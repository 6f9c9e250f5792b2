//! Asking the Sentinels which server is the primary.

use std::cell::RefCell;
use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::watch;

use crate::backend::connecting::connection::Connection;
use crate::backend::{Backend, Node, Shape, Topology};
use crate::config::{Address, Credentials};
use crate::resp::command;

const INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A Sentinel that has stopped answering outranks those that missed the last failover for this long.
const MEMORY: Duration = Duration::from_secs(30);

#[derive(Clone)]
struct Answer {
    epoch: i64,
    primary: Node,
    failing_since: Option<Instant>,
}

/// What connections to the primary need to know of the questions to the Sentinels.
pub struct Checks {
    /// When the latest question that got an answer was asked.
    asked: watch::Sender<Instant>,
    /// The primary's latest run, and when it was first met.
    run: Mutex<(u64, Instant)>,
}

impl Checks {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { asked: watch::Sender::new(now), run: Mutex::new((0, now)) }
    }

    fn first_met(&self, run: u64) -> Instant {
        let mut latest = self.run.lock().unwrap_or_else(PoisonError::into_inner);
        let changed = ![0, run].contains(&latest.0);
        *latest = (run, if changed { Instant::now() } else { latest.1 });
        latest.1
    }
}

/// A primary that crashed and was replaced comes back believing that it is the primary still. So a
/// new run is used only once a Sentinel has been asked again, or if none answers.
pub async fn confirms(backend: &Backend, node: &Node, run: u64) -> bool {
    let checks = &backend.sentinel_checks;
    let met = checks.first_met(run);
    let mut asked = checks.asked.subscribe();
    if *asked.borrow() < met {
        backend.refresh.trigger();
        drop(tokio::time::timeout_at((met + LONGEST_WAIT).into(), asked.wait_for(|asked| *asked >= met)).await);
    }
    backend.topology().primaries.contains(node)
}

/// Each Sentinel is asked on its own, so that a frozen one delays nothing. Of their latest answers,
/// the one with the highest configuration epoch wins.
pub async fn watch(backend: &Backend, sentinels: &[Address], name: &str, credentials: Option<&Credentials>) {
    let answers = &RefCell::new(vec![None; sentinels.len()]);
    let watchers = sentinels.iter().enumerate().map(|(index, address)| async move {
        let sentinel = Node::at(address.clone());
        let mut connection = None;
        let mut failing = false;
        let mut timer = backend.refresh.timer();
        loop {
            let asked = Instant::now();
            let asking = ask(backend, &sentinel, name, credentials, connection.take());
            match tokio::time::timeout(LONGEST_WAIT, asking)
                .await
                .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            {
                Ok((epoch, primary, kept)) => {
                    connection = Some(kept);
                    failing = false;
                    answers.borrow_mut()[index] = Some(Answer { epoch, primary, failing_since: None });
                    elect(backend, &answers.borrow());
                    backend.sentinel_checks.asked.send_modify(|latest| *latest = asked.max(*latest));
                }
                Err(error) => {
                    if let Some(answer) = &mut answers.borrow_mut()[index] {
                        answer.failing_since.get_or_insert_with(Instant::now);
                    }
                    let problem = format!("Sentinel {sentinel} gave no primary for '{name}': {}", explained(&error));
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!("{problem}");
                    }
                    backend.update(|current| current.primaries.is_empty().then(|| Topology::no_primary(problem)));
                }
            }
            timer.pause(INTERVAL).await;
        }
    });
    join_all(watchers).await;
}

fn explained(error: &io::Error) -> String {
    let text = error.to_string();
    let about_password = ["NOAUTH", "WRONGPASS", "ERR AUTH"].iter().any(|code| text.starts_with(code));
    if about_password { format!("{text} (see sentinel-password)") } else { text }
}

fn elect(backend: &Backend, answers: &[Option<Answer>]) {
    let remembered =
        answers.iter().flatten().filter(|answer| answer.failing_since.is_none_or(|at| at.elapsed() < MEMORY));
    let Some(Answer { primary, .. }) = remembered.max_by_key(|answer| (answer.epoch, answer.failing_since.is_none()))
    else {
        return;
    };
    if backend.topology().primaries.first() != Some(primary) {
        tracing::info!(%primary, "following the primary that Sentinel names");
        backend.update(|_| Some(Topology::single(Shape::Sentinel, primary.clone())));
    }
}

async fn ask(
    backend: &Backend,
    sentinel: &Node,
    name: &str,
    credentials: Option<&Credentials>,
    connection: Option<Connection>,
) -> io::Result<(i64, Node, Connection)> {
    let mut connection = match connection {
        Some(connection) => connection,
        None => {
            let file = backend.password_files.sentinel.as_deref();
            let credentials = credentials.map(|credentials| credentials.renewed(file));
            Connection::signed_in(backend, sentinel, credentials.as_ref()).await?
        }
    };
    // The epoch is read first, so that it is never newer than the address.
    let questions = ["MASTER", "GET-MASTER-ADDR-BY-NAME"].map(|question| Some(command(&["SENTINEL", question, name])));
    let [state, address] = connection.ask(questions).await?;
    let mut address = address.ok().map_err(|error| io::Error::other(error.string()))?.children();
    let host = address.take_one().string();
    let port = address.take_one().integer();
    let port =
        port.and_then(|port| u16::try_from(port).ok()).ok_or_else(|| io::Error::other("it knows no such name"))?;
    let epoch = state.field("config-epoch").and_then(|epoch| epoch.integer()).unwrap_or(0);
    Ok((epoch, sentinel.neighbour(&host, port), connection))
}
