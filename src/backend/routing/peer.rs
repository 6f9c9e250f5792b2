//! A pool's shared link to one node, and its back-off after a failure to connect.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::backend::connecting::handshake::Failure;
use crate::backend::{Link, Node};

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

pub struct Peer {
    pub node: Node,
    pub link: Option<Rc<Link>>,
    /// The link that a client's script last held up.
    pub standby: Option<Rc<Link>>,
    /// The pool's count of reopenings when `link` was opened.
    pub reopenings: u64,
    pub connecting: bool,
    /// With the time until which it stands.
    pub failure: Option<(Failure, Instant)>,
    backoff: Duration,
}

impl Peer {
    pub fn new(node: Node) -> Self {
        Self {
            node,
            link: None,
            standby: None,
            reopenings: 0,
            connecting: false,
            failure: None,
            backoff: FIRST_BACKOFF,
        }
    }

    /// Leaves in `link` the one that the next request should take, if there is one.
    pub fn choose_link(&mut self, reopenings: u64) {
        if self.reopenings != reopenings {
            for link in [self.link.take(), self.standby.take()].into_iter().flatten() {
                tokio::task::spawn_local(finish_when_idle(link));
            }
        }
        self.standby.take_if(|standby| !standby.is_open());
        let changes_places = match (&self.link, &self.standby) {
            (_, Some(standby)) if standby.is_held_up() => false,
            (Some(link), _) => link.is_held_up(),
            (None, standby) => standby.is_some() && !self.connecting,
        };
        if changes_places {
            std::mem::swap(&mut self.link, &mut self.standby);
        }
    }

    pub fn note_attempt(&mut self, failure: Option<&Failure>) {
        // Jitter keeps a fleet from returning all at once.
        let pause = self.backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.failure = failure.map(|failure| (failure.clone(), Instant::now() + pause));
        self.backoff = if failure.is_some() { (self.backoff * 2).min(LONGEST_BACKOFF) } else { FIRST_BACKOFF };
    }
}

/// A link that stalls ends by its own timeout.
async fn finish_when_idle(link: Rc<Link>) {
    while !link.is_idle() {
        tokio::time::sleep(FIRST_BACKOFF).await;
    }
    link.finish();
}
