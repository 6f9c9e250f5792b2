//! Watching which node of a Cluster holds which slots.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::backend::connecting::connection::Route;
use crate::backend::connecting::server_info::{ServerInfo, info_field};
use crate::backend::topology::single::every_second;
use crate::backend::topology::slots::{Claims, View, disputants};
use crate::backend::topology::watch_connection::WatchConnection;
use crate::backend::{Backend, Node, connecting::admission};
use crate::resp::{Frame, command};

const INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A node that does not answer is left out of the rotation for this long.
const REST: Duration = Duration::from_secs(3);
/// A primary that has stopped answering keeps its slots from one with a lower epoch for this long.
const EPOCH_MEMORY: Duration = Duration::from_secs(10);
const MOST_IDS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Question {
    Slots,
    Epoch,
}

struct Watcher<'a> {
    backend: &'a Backend,
    members: RefCell<Vec<Node>>,
    /// Of every node that has been a member. A view with none of them is another Cluster's.
    ids: RefCell<HashSet<String>>,
    epochs: RefCell<HashMap<Node, (u64, Instant)>>,
    connections: RefCell<HashMap<(Node, Question), WatchConnection>>,
}

/// `seed` is the node in the URL.
pub async fn watch(backend: &Backend, seed: &Node) {
    let watcher = &Watcher {
        backend,
        members: RefCell::new(backend.topology().primaries.clone()),
        ids: RefCell::default(),
        epochs: RefCell::default(),
        connections: RefCell::default(),
    };
    let try_the_name = every_second(|turn| async move {
        watcher.try_the_name(seed, turn).await;
    });
    tokio::join!(watcher.ask_in_turn(), watcher.notice_silence(), try_the_name);
}

impl Watcher<'_> {
    /// In turn, so that a node that is cut off from the rest hides no news for long.
    async fn ask_in_turn(&self) {
        let mut timer = self.backend.refresh.timer();
        let mut resting: HashMap<Node, Instant> = HashMap::new();
        for turn in 0usize.. {
            resting.retain(|_, since| since.elapsed() < REST);
            let mut awake = self.members.borrow().clone();
            awake.retain(|node| !resting.contains_key(node) && !self.backend.is_silent(node));
            match awake.get(turn % awake.len().max(1)) {
                None => resting.clear(),
                Some(node) => match self.view_of(node).await {
                    Some(view) if !self.is_foreign(&view) => self.consider(view).await,
                    _ => {
                        resting.insert(node.clone(), Instant::now());
                        continue;
                    }
                },
            }
            timer.pause(INTERVAL).await;
        }
    }

    /// The URL's name may have moved to another Cluster, or to a server that is none.
    async fn try_the_name(&self, seed: &Node, turn: usize) -> Option<()> {
        let backend = self.backend;
        let opening = WatchConnection::open(backend, seed, Route::Searching(turn), command(&["CLUSTER", "SLOTS"]));
        let Ok((mut watch, answer)) = opening.await else {
            // Only a new connection shows whether the URL's user is still let in.
            let primaries = backend.topology().primaries.clone();
            let node = primaries.get(turn % primaries.len().max(1)).filter(|node| *node != seed)?;
            return WatchConnection::open(backend, node, Route::Usual, command(&["CLUSTER", "SLOTS"]))
                .await
                .ok()
                .map(drop);
        };
        match View::read(&answer, seed) {
            None if !answer.is_error() => {
                let server = ServerInfo::read(&Frame::default(), &answer);
                admission::judge(backend, seed, &mut watch.connection, watch.began, server).await.ok()?;
            }
            Some(view) if !self.is_foreign(&view) => self.consider(view).await,
            Some(view) if !backend.primaries.is_replaced(seed, watch.began) => {
                tracing::info!(node = %seed, "the name now leads to another Cluster");
                self.members.replace(view.members);
                self.ids.replace(view.ids);
                self.epochs.take();
                self.connections.take();
                backend.start_over(view.topology);
            }
            _ => {}
        }
        Some(())
    }

    /// A primary that has crashed refuses connections, which costs nobody any time. A silent one would hold up each
    /// command until the timeout, so what any node could answer is sent to another.
    async fn notice_silence(&self) {
        // None once its connections have been dropped.
        let mut silent_since: HashMap<Node, Option<Instant>> = HashMap::new();
        loop {
            let asked = Instant::now();
            let primaries = self.backend.topology().primaries.clone();
            let outcomes = join_all(primaries.iter().map(|node| timeout(LONGEST_WAIT, self.learn_epoch(node)))).await;
            let silent = primaries.into_iter().zip(outcomes).filter(|(_, outcome)| outcome.is_err());
            let silent: Vec<Node> = silent.map(|(node, _)| node).collect();
            for node in silent.iter().filter(|node| !self.backend.is_silent(node)) {
                tracing::warn!(%node, "a primary of the Cluster does not answer");
            }
            silent_since.retain(|node, _| silent.contains(node));
            self.backend.silent.store(Arc::new(silent.clone()));
            for node in silent {
                let since = silent_since.entry(node.clone()).or_insert(Some(asked));
                if since.take_if(|since| since.elapsed() >= self.backend.longest_silence()).is_some() {
                    self.backend.leave_silent(&node);
                }
            }
            sleep(INTERVAL).await;
        }
    }

    fn is_foreign(&self, view: &View) -> bool {
        let known = self.ids.borrow();
        !known.is_empty() && !view.ids.is_empty() && known.is_disjoint(&view.ids)
    }

    async fn consider(&self, view: View) {
        let current = self.backend.topology();
        let mut next = view.topology.clone();
        if next != *current {
            let Some(settled) = self.hear(disputants(&current, &next)).await.settle(&current, &next) else { return };
            next = settled;
        }
        if next.primaries != current.primaries {
            let primaries: Vec<String> = next.primaries.iter().map(Node::to_string).collect();
            tracing::info!(primaries = primaries.join(" "), "the Cluster's primaries changed");
        }
        let mut members = self.members.borrow_mut();
        if next == view.topology && !view.members.is_empty() {
            *members = view.members;
            let mut ids = self.ids.borrow_mut();
            if ids.len() > MOST_IDS {
                ids.clear();
            }
            ids.extend(view.ids);
        }
        let newcomers: Vec<Node> = next.primaries.iter().filter(|node| !members.contains(node)).cloned().collect();
        members.extend(newcomers);
        self.connections.borrow_mut().retain(|(node, _), _| members.contains(node));
        // If a redirection came in the meantime, it is the newer news.
        self.backend.update(|latest| (*latest == *current).then_some(next));
    }

    async fn hear(&self, nodes: HashSet<Node>) -> Claims {
        let hearings = nodes.into_iter().filter(|node| !self.backend.is_silent(node)).map(|node| async move {
            let view = self.view_of(&node).await?;
            let _ = timeout(LONGEST_WAIT, self.learn_epoch(&node)).await;
            Some((node, view.topology))
        });
        let views = join_all(hearings).await.into_iter().flatten().collect();
        let mut epochs = self.epochs.borrow_mut();
        epochs.retain(|_, (_, learned)| learned.elapsed() < EPOCH_MEMORY);
        Claims { views, epochs: epochs.iter().map(|(node, (epoch, _))| (node.clone(), *epoch)).collect() }
    }

    async fn view_of(&self, node: &Node) -> Option<View> {
        let view = View::read(&timeout(LONGEST_WAIT, self.ask(node, Question::Slots)).await.ok()??, node);
        if view.is_none() {
            // The next connection may find a user with the right.
            self.connections.borrow_mut().remove(&(node.clone(), Question::Slots));
        }
        view
    }

    async fn learn_epoch(&self, node: &Node) -> Option<()> {
        let info = self.ask(node, Question::Epoch).await?.string();
        let epoch = info_field(&info, "cluster_my_epoch")?.parse().ok()?;
        self.epochs.borrow_mut().insert(node.clone(), (epoch, Instant::now()));
        Some(())
    }

    async fn ask(&self, node: &Node, question: Question) -> Option<Frame> {
        let request = command(&["CLUSTER", if question == Question::Slots { "SLOTS" } else { "INFO" }]);
        let kept = self.connections.borrow_mut().remove(&(node.clone(), question));
        let (connection, answer) = WatchConnection::ask(self.backend, node, kept, request).await.ok()?;
        self.connections.borrow_mut().insert((node.clone(), question), connection);
        Some(answer)
    }
}
