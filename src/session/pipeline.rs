//! A client's commands, from the input to the output: those being gathered, those in flight, and their replies.

use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::Reply;
use super::batch::Batch;
use super::client::{Client, Event};
use super::cluster::Scatter;
use super::coherence::Change;
use super::in_flight::{Commands, InFlight, Source};
use super::job::Running;
use super::order::{Nature, Route, Step};
use super::replies::{Audience, Replies};
use crate::backend::{Expect, Link, is_unavailable};
use crate::resp::Frame;

/// Why a request was not started.
pub enum Stop {
    Wait,
    Refuse(Frame),
}

impl From<Frame> for Stop {
    fn from(error: Frame) -> Self {
        Self::Refuse(error)
    }
}

pub type Started = Result<(), Stop>;

/// Consecutive requests that will be one step.
pub enum Gathering {
    /// Already written to the link.
    Forwarded {
        link: Rc<Link>,
        count: usize,
        change: Change,
    },
    Batch(Box<Batch>),
    Scatter(Box<Scatter>, Change),
}

impl Gathering {
    pub fn commands(&self) -> usize {
        match self {
            Self::Forwarded { count, .. } => *count,
            Self::Batch(batch) => batch.commands(),
            Self::Scatter(scatter, _) => scatter.commands(),
        }
    }
}

pub fn route_of(link: &Rc<Link>) -> Route {
    Route::Link(Rc::as_ptr(link).addr())
}

pub fn forwarded_on(link: &Rc<Link>) -> Step {
    Step { route: route_of(link), nature: Nature::Final }
}

pub struct Pipeline {
    pub client: Rc<Client>,
    pub gathering: Option<Gathering>,
    pub in_flight: InFlight,
    pub replies: Replies,
    /// When the present round of dispatching began.
    pub now: Instant,
    /// Who gets the present command's reply.
    pub audience: Audience,
    /// The most that the commands of the open transaction change.
    pub queued_change: Change,
    /// Bytes of messages among the unread replies.
    pub unread_messages: usize,
    /// Why the next request cannot run.
    pub refusal: Option<Frame>,
    /// Whether `end_grace` has been done for the next request.
    pub has_ended_grace: bool,
    /// What must happen before the next request can run.
    preparation: Option<LocalBoxFuture<'static, Result<(), Frame>>>,
}

impl Pipeline {
    pub fn new(client: Rc<Client>) -> Self {
        Self {
            client,
            gathering: None,
            in_flight: InFlight::default(),
            replies: Replies::default(),
            now: Instant::now(),
            audience: Audience::Client,
            queued_change: Change::None,
            unread_messages: 0,
            refusal: None,
            has_ended_grace: false,
            preparation: None,
        }
    }

    /// Whether every command so far has finished, or is waiting for a load.
    pub fn is_settled(&self) -> bool {
        self.in_flight.order().is_empty() && self.gathering.is_none() && self.preparation.is_none()
    }

    /// Whether the next request may even be looked at.
    pub fn is_open(&self) -> bool {
        self.preparation.is_none() && self.in_flight.order().is_open()
    }

    /// Sends what has been gathered, and stops unless a step like this may follow it at once.
    pub fn wait_for(&mut self, step: Step) -> Started {
        self.send_gathered();
        if self.in_flight.order().may_send(step) { Ok(()) } else { Err(Stop::Wait) }
    }

    pub fn prepare(&mut self, preparation: impl Future<Output = Result<(), Frame>> + 'static) {
        self.send_gathered();
        self.preparation = Some(Box::pin(preparation));
    }

    pub fn send_gathered(&mut self) {
        let (step, count, change, source) = match self.gathering.take() {
            None => return,
            Some(Gathering::Forwarded { link, count, change }) => {
                (forwarded_on(&link), count, change, Source::Forwarded(link.expect(Expect::Replies(count))))
            }
            Some(Gathering::Batch(batch)) => (
                Step { route: batch.route(), nature: Nature::Reads },
                batch.commands(),
                batch.change(),
                Source::Batch(batch),
            ),
            Some(Gathering::Scatter(scatter, change)) => {
                let count = scatter.commands();
                (Step::ALONE, count, change, self.in_flight.spawn(Running::new(scatter.run(self.client.clone()))))
            }
        };
        self.in_flight.send(step, Commands { count, ..self.command(source, change) });
    }

    /// One command of the present round.
    pub fn command(&self, source: Source, change: Change) -> Commands {
        Commands { source, count: 1, audience: self.audience, change, began: Some(self.now) }
    }

    pub fn answer(&mut self, reply: Bytes) {
        self.send_gathered();
        self.in_flight.push(Step::LOCAL, self.command(Source::Ready(reply), Change::None));
    }

    /// Starts a command that is not one of larder's own, and gives what to keep about it.
    pub fn spawn(&mut self, change: Change, command: impl Future<Output = Reply> + 'static) -> Commands {
        let running = Running::new(async { command.await.unwrap_or_else(|error| error).0.into() });
        let source = self.in_flight.spawn(running);
        self.command(source, change)
    }

    pub fn end_all_waits(&self) {
        self.in_flight.end_all_waits();
        self.replies.end_all_waits();
    }

    /// Lets everything in flight advance. True if anything did.
    pub fn advance(&mut self, cx: &mut Context<'_>) -> bool {
        let mut moved = false;
        if let Some(Poll::Ready(outcome)) = self.preparation.as_mut().map(|preparation| preparation.as_mut().poll(cx)) {
            self.preparation = None;
            self.refusal = outcome.err();
            moved = true;
        }
        loop {
            moved |= self.in_flight.collect(&self.client, &mut self.replies, cx);
            if !(self.client.pin.is_held() && self.hear(cx)) {
                return moved;
            }
            moved = true;
        }
    }

    /// Takes messages from the inbox, up to and including one reply, which must be collected before any more.
    fn hear(&mut self, cx: &mut Context<'_>) -> bool {
        let client = &self.client;
        let mut heard = false;
        while let Some(event) = client.pin.inbox.next(cx.waker()) {
            heard = true;
            match event {
                Event::Push(frame) if client.router().is_cluster() && ends_shard_channel(&frame) => {
                    client.closing.set(true)
                }
                Event::Push(frame) => {
                    self.unread_messages += frame.0.len();
                    self.replies.add_message(&frame.0);
                }
                Event::Closed => client.closing.set(client.closing.get() || client.has_state()),
                Event::Reply { pending_reply, piece, last } => {
                    // Redis itself would hang up without a word.
                    let lost = is_unavailable(&piece)
                        && (client.has_state() || client.dedicated.are_abandoned() || client.closing.get());
                    client.closing.set(client.closing.get() || lost);
                    pending_reply.deliver(if lost { Bytes::new() } else { piece }, last);
                    break;
                }
            }
        }
        heard
    }
}

/// A slot that moves takes its shard channels along. The client must connect and subscribe again.
fn ends_shard_channel(push: &Frame) -> bool {
    push.children().take_one().text() == b"sunsubscribe"
}
