//! A run of one client's requests, sent to their nodes together.
//!
//! A client has one scatter in flight, and whatever is redirected is sent again in order before the next
//! begins. Two requests for the same single key are redirected alike, or only the later one is, so they
//! cannot change places. A request for several keys may be told to try again while a later one would
//! run, so it ends its scatter.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::spread::{self, Merge};
use super::{LARGEST_SHARED_REQUEST, ask_dedicated, refusal};
use crate::backend::layout::slot_of;
use crate::backend::{ClientScript, Expect, Link, Node, PendingReply, Pool, Topology};
use crate::command::{Command, Keys};
use crate::resp::{Args, Encode, Frame, Outbox, Request};
use crate::session::client::Client;
use crate::upkeep::{ClusterRequest, Upkeep, is_failed_voiding};

/// A request for one slot, or for any node.
struct Part {
    slot: Option<u16>,
    request: Bytes,
    is_script: bool,
    /// The script that it names by digest, if larder has the text.
    script: Option<ClientScript>,
    role: Role,
    /// What to follow a redirection with, if not with `request`.
    if_redirected: Option<Bytes>,
}

enum Role {
    Plain,
    /// It may be sent only if its slot's tokens were voided.
    Deletion,
    /// A deletion that may not be sent, and why.
    Withheld(Frame),
    /// larder's own, whose reply the client does not get.
    Upkeep,
}

impl From<ClusterRequest> for Part {
    fn from(ClusterRequest { slot, request, if_redirected }: ClusterRequest) -> Self {
        Self { role: Role::Upkeep, if_redirected, ..Self::new(Some(slot), request) }
    }
}

impl Part {
    fn new(slot: Option<u16>, request: Bytes) -> Self {
        Self { slot, request, is_script: false, script: None, role: Role::Plain, if_redirected: None }
    }

    fn send_on(&self, link: &Rc<Link>) -> Sent {
        let with_text = self.script.as_ref().map(|script| script.request_for(link, &self.request));
        link.write(|out| out.shared(with_text.as_ref().unwrap_or(&self.request)));
        if self.is_script {
            link.watch_script();
        }
        Sent::To(link.clone(), link.expect(Expect::Replies(1)))
    }
}

#[derive(Default)]
pub struct Scatter {
    /// Sent, and finished, before anything else.
    voidings: Vec<Part>,
    parts: Vec<Part>,
    merges: Vec<Merge>,
    /// Whether a part may change a key, other than by deleting it.
    has_writes: bool,
}

impl Scatter {
    pub fn can_carry(command: &Command, args: Args<'_>) -> bool {
        command.first_key(args).is_some() || matches!(command.name, "ping" | "echo")
    }

    pub fn commands(&self) -> usize {
        self.merges.len()
    }

    /// False if nothing may follow in this scatter.
    pub fn add(&mut self, client: &Client, entry: &Command, request: &Request) -> bool {
        let upkeep = entry.upkeep(request.args(), || client.tenant());
        let parts_of = |upkeep: Upkeep<'_>| upkeep.for_cluster().into_iter().map(Part::from);
        let Some(deletion) = upkeep.filter(|upkeep| upkeep.effect.is_deletion()) else {
            self.has_writes |= !entry.only_reads;
            let is_open = self.add_request(client, entry, request);
            self.parts.extend(upkeep.into_iter().flat_map(parts_of));
            return is_open;
        };
        self.voidings.extend(parts_of(deletion));
        if self.has_writes {
            // A load that begins after the first voiding could still read what those writes replace.
            self.parts.extend(parts_of(deletion));
        }
        let first = self.parts.len();
        let is_open = self.add_request(client, entry, request);
        self.parts[first..].iter_mut().for_each(|part| part.role = Role::Deletion);
        is_open
    }

    fn add_request(&mut self, client: &Client, entry: &Command, request: &Request) -> bool {
        let args = request.args();
        let small = request.raw().len() <= LARGEST_SHARED_REQUEST;
        if let Some(refusal) = refusal(client, entry, args) {
            self.merges.push(Merge::Refused(refusal));
            return true;
        } else if entry.keys == Keys::Spread && spread::needs_sorting(entry.name, args) {
            let (parts, merge) = spread::by_slot(entry.name, args);
            let has_single_keys = parts.len() == spread::keys(entry.name, args).len();
            self.parts.extend(parts.into_iter().map(|(slot, request)| Part::new(Some(slot), request)));
            self.merges.push(merge);
            return small && has_single_keys;
        }
        let is_script = entry.is_script();
        let script = if is_script { client.pool().follow_scripts(args) } else { None };
        self.parts.push(Part {
            is_script,
            script,
            ..Part::new(entry.first_key(args).map(slot_of), request.raw().clone())
        });
        self.merges.push(Merge::Whole);
        small && matches!(entry.keys, Keys::Only | Keys::Spread | Keys::None)
    }

    async fn void_tokens(&mut self, client: &Client) {
        let slots = self.voidings.iter().map(|part| part.slot);
        let replies = slots.zip(send(client, &self.voidings).await);
        let failures: HashMap<_, _> = replies.filter(|(_, reply)| is_failed_voiding(reply)).collect();
        for part in self.parts.iter_mut().filter(|part| matches!(part.role, Role::Deletion)) {
            if let Some(error) = failures.get(&part.slot) {
                part.role = Role::Withheld(error.clone());
            }
        }
    }

    pub async fn run(mut self: Box<Self>, client: Rc<Client>) -> Outbox {
        if !self.voidings.is_empty() {
            self.void_tokens(&client).await;
        }
        let replies = send(&client, &self.parts).await.into_iter().zip(&self.parts);
        let mut replies = replies.filter(|(_, part)| !matches!(part.role, Role::Upkeep)).map(|(reply, _)| reply);
        let mut out = Outbox::default();
        self.merges.iter().for_each(|merge| merge.write(&mut replies, &mut out));
        out
    }
}

enum Sent {
    To(Rc<Link>, Rc<PendingReply>),
    Failed(Frame),
    NotYet,
}

async fn send(client: &Client, parts: &[Part]) -> Vec<Frame> {
    let pool = client.pool();
    let mut routes = Routes::new(&pool);
    let mut sent = Vec::with_capacity(parts.len());
    for part in parts {
        sent.push(routes.send(part).await);
    }
    let mut replies = Vec::with_capacity(parts.len());
    let mut again = IndexMap::<u16, Vec<usize>>::new();
    for (index, (part, sent)) in parts.iter().zip(sent).enumerate() {
        let reply = match sent {
            Sent::To(link, pending_reply) => {
                let reply = pending_reply.frame().await;
                if reply.is_error_with("NOSCRIPT") {
                    link.forget_scripts();
                }
                Some(reply).filter(|reply| !pool.router.is_redirect(reply, &link.node))
            }
            Sent::Failed(error) => Some(error),
            Sent::NotYet => None,
        };
        if reply.is_none() {
            again.entry(part.slot.unwrap_or(0)).or_default().push(index);
        }
        replies.push(reply.unwrap_or_default());
    }
    if !again.is_empty() {
        let slots = again.into_iter().map(|(slot, indices)| send_in_order(client, slot, indices, parts));
        Box::pin(join_all(slots)).await.into_iter().flatten().for_each(|(index, reply)| replies[index] = reply);
    }
    replies
}

/// Where a scatter's parts go. The topology may change while one waits for a connection, and a later
/// part that went straight to the new owner would overtake an earlier one that is being redirected.
struct Routes<'a> {
    pool: &'a Rc<Pool>,
    topology: Arc<Topology>,
    links: Vec<(Node, Result<Rc<Link>, Frame>)>,
}

impl<'a> Routes<'a> {
    fn new(pool: &'a Rc<Pool>) -> Self {
        Self { pool, topology: pool.router.topology(), links: Vec::new() }
    }

    async fn send(&mut self, part: &Part) -> Sent {
        if let Role::Withheld(error) = &part.role {
            return Sent::Failed(error.clone());
        } else if part.request.len() > LARGEST_SHARED_REQUEST {
            return Sent::NotYet;
        }
        let Some((slot, node)) = part.slot.and_then(|slot| Some((slot, self.topology.owner(slot)?))) else {
            return Box::pin(self.pool.any_link()).await.map_or_else(Sent::Failed, |link| part.send_on(&link));
        };
        let known = self.links.iter().position(|(known, _)| known == node).unwrap_or(self.links.len());
        if known == self.links.len() {
            self.links.push((node.clone(), self.pool.link(node).await));
        }
        match &self.links[known].1 {
            Ok(link) => part.send_on(link),
            Err(_) if self.pool.router.has_moved(slot, node) => Sent::NotYet,
            Err(error) => Sent::Failed(error.clone()),
        }
    }
}

async fn send_in_order(client: &Client, slot: u16, indices: Vec<usize>, parts: &[Part]) -> Vec<(usize, Frame)> {
    let mut replies = Vec::new();
    for index in indices {
        let Part { request, script, if_redirected, .. } = &parts[index];
        let request = if_redirected.as_ref().unwrap_or(request);
        let request = &script.as_ref().map_or_else(|| request.clone(), |script| script.with_text(request));
        let reply = if request.len() > LARGEST_SHARED_REQUEST {
            ask_dedicated(client, slot, request, Expect::Replies(1)).await
        } else {
            client.pool().ask(slot, request).await
        };
        replies.push((index, reply));
    }
    replies
}
