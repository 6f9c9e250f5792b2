//! `--cluster-transactions split`: a transaction whose keys span slots runs as one for each slot.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::{Step, aborted, word};
use crate::backend::layout::slot_of;
use crate::backend::{Call, Expect, Invocation, Link, Naming, Node, is_unavailable};
use crate::command::{Keys, Rulebook};
use crate::resp::{Encode, Frame, Outbox, RequestLimits, RequestScanner, Scanned};
use crate::session::Reply;
use crate::session::client::Client;
use crate::session::cluster::spread::{self, Merge};

enum Piece<'a> {
    Request(Bytes),
    Script(&'a Call),
}

/// One slot's transaction. Each piece has its place among the pieces of all the parts.
type Part<'a> = Vec<(usize, Piece<'a>)>;

enum Outcome {
    /// The reply to `EXEC`, which is an error if the connection failed.
    MayHaveRun(Frame),
    /// The error or redirection that made the node abort it.
    Refused(Frame),
}

#[derive(Default)]
struct Plan<'a> {
    parts: IndexMap<u16, Part<'a>>,
    keyless: Part<'a>,
    pieces: usize,
    /// One for each element of the reply.
    merges: Vec<Merge>,
}

impl<'a> Plan<'a> {
    fn of(book: &Rulebook, steps: &[Step], calls: &'a [Rc<Call>]) -> Self {
        let mut plan = Self::default();
        let mut calls = calls.iter();
        for step in steps {
            match step {
                Step::Plain { requests, .. } => plan.add_requests(book, requests),
                Step::Hidden(request) | Step::Select { request, .. } => plan.add_requests(book, request),
                Step::Script { .. } => calls.next().into_iter().for_each(|call| {
                    plan.add(Some(call.slot()), Piece::Script(call));
                    plan.merges.push(Merge::Whole);
                }),
                Step::Own { .. } | Step::Afterwards(_) => {}
            }
        }
        plan
    }

    fn add_requests(&mut self, book: &Rulebook, mut requests: &[u8]) {
        let mut scanner = RequestScanner::default();
        while let Ok(Scanned::Request(len)) = scanner.scan(requests, RequestLimits::NONE) {
            let args = scanner.args(requests);
            let command = book.command(args);
            if command.keys == Keys::Spread && spread::needs_sorting(command.name, args) {
                let (parts, merge) = spread::by_slot(command.name, args);
                parts.into_iter().for_each(|(slot, request)| self.add(Some(slot), Piece::Request(request)));
                self.merges.push(merge);
            } else {
                self.add(
                    command.first_key(args).map(slot_of),
                    Piece::Request(Bytes::copy_from_slice(&requests[..len])),
                );
                self.merges.push(Merge::Whole);
            }
            requests = &requests[len..];
        }
    }

    fn add(&mut self, slot: Option<u16>, piece: Piece<'a>) {
        slot.map_or(&mut self.keyless, |slot| self.parts.entry(slot).or_default()).push((self.pieces, piece));
        self.pieces += 1;
    }
}

/// Gives the reply that one server would have given to `EXEC`, but for the errors of the parts that failed.
pub(super) async fn exec(client: &Client, steps: &[Step], calls: &[Rc<Call>]) -> Reply {
    let plan = Plan::of(&client.context.rulebook(), steps, calls);
    let mut by_node = IndexMap::<Node, Vec<(u16, &Part)>>::new();
    for (&slot, part) in &plan.parts {
        by_node.entry(client.router().owner(slot).await?).or_default().push((slot, part));
    }
    let runs = join_all(by_node.iter().map(|(node, parts)| run_together(client, node, parts))).await;
    let parts = by_node.values().flatten().map(|&(_, part)| part);
    let mut outcomes: Vec<_> = parts.zip(runs.into_iter().flatten()).collect();
    if !outcomes.is_empty() && outcomes.iter().all(|(_, outcome)| matches!(outcome, Outcome::Refused(_))) {
        return Err(match outcomes.swap_remove(0) {
            (_, Outcome::Refused(error)) if !error.is_error_with("EXECABORT") => aborted_by(&error),
            _ => aborted(),
        });
    } else if !plan.keyless.is_empty() {
        let slot = client.any_node().await.map_or(0, |node| client.router().a_slot_of(&node));
        outcomes.push((&plan.keyless, run_following(client, slot, &plan.keyless).await));
    }

    let mut replies = vec![Frame::default(); plan.pieces];
    for (part, Outcome::MayHaveRun(reply) | Outcome::Refused(reply)) in outcomes {
        let mut results = reply.children();
        for &(place, _) in part {
            replies[place] = if reply.is_error() { reply.clone() } else { results.take_one() };
        }
    }
    let mut replies = replies.into_iter();
    let mut out = Outbox::default();
    out.array(plan.merges.len());
    plan.merges.iter().for_each(|merge| merge.write(&mut replies, &mut out));
    Ok(Frame(out.into_bytes()))
}

fn aborted_by(error: &Frame) -> Frame {
    Frame::from_error([b"EXECABORT Transaction discarded because of: ", error.text()].concat())
}

/// Sends all of a node's parts at once, and then each that it redirected.
async fn run_together(client: &Client, node: &Node, parts: &[(u16, &Part<'_>)]) -> Vec<Outcome> {
    let mut first_tries = Vec::new();
    match client.borrow(node).await {
        Ok(connection) => {
            let sent: Vec<_> = parts.iter().map(|(_, part)| send(&connection, part)).collect();
            for outcome in sent {
                first_tries.push(outcome.await);
            }
            connection.give_back();
        }
        Err(error) => first_tries.resize_with(parts.len(), || Outcome::Refused(error.clone())),
    }
    let router = client.router();
    let mut outcomes = Vec::new();
    for (&(slot, part), outcome) in parts.iter().zip(first_tries) {
        outcomes.push(match outcome {
            Outcome::Refused(error) if router.is_redirect(&error, node) || router.has_moved(slot, node) => {
                run_following(client, slot, part).await
            }
            outcome => outcome,
        });
    }
    outcomes
}

async fn run_following(client: &Client, slot: u16, part: &Part<'_>) -> Outcome {
    let may_have_run = &std::cell::Cell::new(false);
    let attempt = |node, asking| async move {
        let connection = client.borrow(&node).await?;
        connection.allow_import(asking);
        let outcome = send(&connection, part).await;
        connection.give_back();
        may_have_run.set(matches!(outcome, Outcome::MayHaveRun(_)));
        let (Outcome::MayHaveRun(reply) | Outcome::Refused(reply)) = outcome;
        Ok(reply)
    };
    let reply = client.router().follow(slot, attempt).await;
    if may_have_run.get() { Outcome::MayHaveRun(reply) } else { Outcome::Refused(reply) }
}

/// Sends at once.
fn send(link: &Link, part: &Part<'_>) -> impl Future<Output = Outcome> + use<> {
    link.write(|out| {
        out.raw(&word("MULTI"));
        for (_, piece) in part {
            match piece {
                Piece::Request(request) => out.shared(request),
                Piece::Script(call) => link.encode(&Invocation::of(&[call]), Some(Naming::Text), out),
            }
        }
        out.raw(&word("EXEC"));
    });
    let pending_reply = link.expect(Expect::Replies(part.len() + 2));
    async move {
        let mut replies = pending_reply.frames().await;
        let last = replies.pop().unwrap_or_default();
        if !last.is_error() || is_unavailable(&last.0) {
            return Outcome::MayHaveRun(last);
        }
        Outcome::Refused(replies.into_iter().find(Frame::is_error).unwrap_or(last))
    }
}
