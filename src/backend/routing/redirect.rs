//! Sending a request to its slot, and following a Cluster's redirections. Each of them says that the
//! request was not run, so sending it again is safe.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::backend::{Expect, Invocation, Link, Naming, Node, Pool, Router, is_unavailable};
use crate::metrics::Counter;
use crate::resp::{Encode, Frame, Outbox};

/// A request that names both moved and unmoved keys can only run once the whole slot has moved.
const LONGEST_MIGRATION: Duration = Duration::from_secs(60);
/// A request that was out for this long was blocked, so its redirection starts a new count.
const BLOCKED: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

enum Redirect {
    Moved(u16, Node),
    Ask(Node),
    TryAgain,
}

impl Redirect {
    fn read(reply: &Frame, from: &Node) -> Option<Self> {
        let mut words = std::str::from_utf8(reply.is_error().then(|| reply.text())?).ok()?.split(' ');
        let code = words.next()?;
        if code == "TRYAGAIN" {
            return Some(Self::TryAgain);
        }
        let slot = words.next()?.parse().ok()?;
        let (host, port) = words.next()?.rsplit_once(':')?;
        let node = from.neighbour(host, port.parse().ok()?);
        match code {
            "MOVED" => Some(Self::Moved(slot, node)),
            "ASK" => Some(Self::Ask(node)),
            _ => None,
        }
    }
}

impl Router {
    /// Whether a node's reply says to go elsewhere, or to come back later.
    pub fn is_redirect(&self, reply: &Frame, from: &Node) -> bool {
        self.is_cluster() && Redirect::read(reply, from).is_some()
    }

    pub fn has_moved(&self, slot: u16, from: &Node) -> bool {
        self.known_owner(slot).is_some_and(|owner| owner != *from)
    }

    /// Calls `attempt` with a node, and whether `ASKING` must come first, until one has run the request.
    /// An attempt gives `Err` only if sending it again is harmless, as when it found no connection.
    pub async fn follow<F>(self: &Rc<Self>, slot: u16, mut attempt: impl FnMut(Node, bool) -> F) -> Frame
    where
        F: Future<Output = Result<Frame, Frame>>,
    {
        let mut elsewhere = None;
        let mut tries = 0u32;
        let mut first_redirect = None;
        loop {
            let (node, asking) = match elsewhere.take() {
                Some(target) => target,
                None => match self.owner(slot).await {
                    Ok(node) => (node, false),
                    Err(reply) => return reply,
                },
            };
            let began = Instant::now();
            let reply = match attempt(node.clone(), asking).await {
                Err(error) if is_unavailable(&error.0) && !asking && self.has_moved(slot, &node) => continue,
                Ok(reply) | Err(reply) => reply,
            };
            let Some(redirect) = self.is_cluster().then(|| Redirect::read(&reply, &node)).flatten() else {
                return reply;
            };
            first_redirect.take_if(|_| began.elapsed() > BLOCKED);
            if first_redirect.get_or_insert_with(Instant::now).elapsed() > LONGEST_MIGRATION {
                return Frame::from_error(format!("TRYAGAIN slot {slot} is still migrating"));
            }
            self.recorder.add(Counter::Redirects, 1);
            elsewhere = match redirect {
                Redirect::Moved(_, owner) if owner == node => {
                    // Its name has been pointed at another server, which only a new connection reaches.
                    self.backend.recheck();
                    Some((owner, false))
                }
                Redirect::Moved(slot, node) => {
                    self.backend.update(|topology| topology.with_owner(slot, &node));
                    self.backend.refresh.trigger();
                    self.refresh();
                    Some((node, false))
                }
                Redirect::Ask(node) => Some((node, true)),
                Redirect::TryAgain => None,
            };
            tries += 1;
            if tries > 2 || elsewhere.is_none() {
                tokio::time::sleep(Duration::from_millis(tries.into()).min(LONGEST_PAUSE)).await;
            }
        }
    }
}

impl Link {
    /// Lets the next request into a slot that this node is still importing.
    pub fn allow_import(&self, asking: bool) {
        if asking {
            self.write(|out| out.raw(b"*1\r\n$6\r\nASKING\r\n"));
            self.ignore(1);
        }
    }
}

impl Pool {
    /// Sends one request on the shared link to its slot's owner.
    pub async fn ask(self: &Rc<Self>, slot: u16, request: &Bytes) -> Frame {
        self.ask_with(slot, |_, out| out.shared(request)).await
    }

    /// Like `ask`, for a request that depends on the link that carries it.
    pub async fn ask_with(self: &Rc<Self>, slot: u16, request: impl Fn(&Rc<Link>, &mut Outbox)) -> Frame {
        let request = &request;
        let attempt = move |node, asking| async move {
            let link = self.link(&node).await?;
            link.allow_import(asking);
            link.write(|out| request(&link, out));
            Ok(link.expect(Expect::Replies(1)).frame().await)
        };
        self.router.follow(slot, attempt).await
    }

    /// Runs scripts. Nothing that depends on them may be sent until they are done: after `NOSCRIPT` they are sent again.
    pub async fn invoke(self: &Rc<Self>, invocation: &Invocation<'_>) -> Frame {
        let ask = |naming| self.ask_with(invocation.slot(), move |link, out| link.encode(invocation, naming, out));
        let reply = ask(None).await;
        if reply.is_error_with("NOSCRIPT") { ask(Some(Naming::Text)).await } else { reply }
    }

    /// The same on a link that nobody else is using. Large arguments would hold others up, and Redis may hang up.
    pub async fn invoke_dedicated(self: &Rc<Self>, invocation: &Invocation<'_>) -> Frame {
        let attempt = |node, asking| async move {
            let link = self.borrow(&node).await?;
            link.allow_import(asking);
            link.write(|out| link.encode(invocation, Some(Naming::Text), out));
            let reply = link.expect(Expect::Replies(1)).frame().await;
            self.give_back(link);
            Ok(reply)
        };
        self.router.follow(invocation.slot(), attempt).await
    }

    pub async fn ask_node(self: &Rc<Self>, node: &Node, request: &Bytes) -> Frame {
        match self.link(node).await {
            Ok(link) => link.ask(request).await,
            Err(reply) => reply,
        }
    }

    /// Sends one request that names no key.
    pub async fn ask_any(self: &Rc<Self>, request: &Bytes) -> Frame {
        match self.any_link().await {
            Ok(link) => link.ask(request).await,
            Err(reply) => reply,
        }
    }
}
