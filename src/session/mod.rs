//! One client's connection, from its first byte to its last.
//!
//! One task reads, dispatches, collects and writes in rounds until nothing moves. All that one read
//! brought is handled as one batch, and there is no task or channel for any command.

mod batch;
mod client;
mod cluster;
mod coherence;
mod commands;
mod context;
mod deadlocks;
mod dispatch;
mod forward;
mod gather;
mod guards;
mod in_flight;
mod input;
mod job;
mod order;
mod pipeline;
mod presentation;
pub mod registry;
mod replies;
mod transaction;
mod unsent;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Sleep, timeout};

use crate::backend::Stream;
use crate::resp::Outbox;
pub use client::Client;
pub use context::SessionContext;
use input::Input;
use pipeline::Pipeline;
use registry::Signal;

/// Past this, a client is not read while its requests are moving, so that TCP slows it down.
const READ_AHEAD: usize = 256 * 1024;
/// Then other clients get their turn.
const ROUNDS_PER_TURN: usize = 16;
/// Closing a socket with unread bytes resets it, which may destroy the last replies.
const LINGER: Duration = Duration::from_millis(200);
const LONGEST_LINGER: Duration = Duration::from_secs(2);

/// The reply to a command: `Err` holds an error reply. Either may hold several frames, or none.
type Reply = Result<crate::resp::Frame, crate::resp::Frame>;

pub async fn serve(client: Rc<Client>, stream: Box<dyn Stream>) {
    let mut session = Session {
        pipeline: Pipeline::new(client.clone()),
        client,
        stream,
        input: Input::default(),
        left: false,
        deaf: false,
        draining: false,
        must_pin: false,
        unflushed: false,
        published: (false, false),
        grace: None,
    };
    let ending = poll_fn(|cx| session.turn(cx)).await;
    let Session { mut stream, left, client, pipeline, draining, deaf, .. } = session;
    drop(pipeline);
    // A transaction's commands refer to the client, so they must go first.
    client.drop_pin();
    let leases = client.leases.clone();
    drop(client);
    if ending == Ending::Orderly {
        // A client that has only stopped writing gets its tokens. One that has gone answers them with a reset.
        if leases.has_undelivered() && !deaf && !Box::pin(unsent::is_reset(&mut *stream)).await {
            leases.note_delivery();
        }
        drop(leases);
        if draining {
            let _ = Box::pin(unsent::wait_for(&mut *stream)).await;
        }
        let _ = Box::pin(timeout(LONGEST_LINGER, linger(stream, left))).await;
    }
}

async fn linger(mut stream: Box<dyn Stream>, left: bool) {
    let mut ignored = vec![0; 4096];
    if stream.shutdown().await.is_ok() && !left {
        while matches!(timeout(LINGER, stream.read(&mut ignored)).await, Ok(Ok(1..))) {}
    }
}

#[derive(PartialEq, Eq)]
enum Ending {
    Orderly,
    Abrupt,
}

#[derive(PartialEq, Eq)]
enum Reading {
    Going,
    /// The session is woken when more arrives.
    Drained,
    Paused,
}

struct Session {
    client: Rc<Client>,
    stream: Box<dyn Stream>,
    input: Input,
    pipeline: Pipeline,
    /// The client will send no more. What it did send still runs, as in Redis.
    left: bool,
    /// Nothing can be written to it.
    deaf: bool,
    draining: bool,
    must_pin: bool,
    unflushed: bool,
    /// Whether `CLIENT LIST` shows it as blocked, and as waiting.
    published: (bool, bool),
    /// With the size of the input when it was set.
    grace: Option<(Pin<Box<Sleep>>, usize)>,
}

impl Session {
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        for round in 0..ROUNDS_PER_TURN {
            // Read first, so that a request that came before the signal to drain is still run.
            let reading = match self.read(cx) {
                Reading::Going => self.read(cx),
                stopped => stopped,
            };
            if round == 0 && !self.obey_signals(cx) {
                return Poll::Ready(Ending::Abrupt);
            }
            let moved = self.dispatch() | self.pipeline.advance(cx) | self.write(cx);
            let is_owed_more = reading == Reading::Paused || !self.input.is_empty() || self.must_pin;
            if self.has_too_many_messages() {
                return Poll::Ready(Ending::Abrupt);
            } else if reading != Reading::Going && !(moved && is_owed_more) && !self.tidy(cx) {
                return if self.is_finished() { Poll::Ready(Ending::Orderly) } else { Poll::Pending };
            }
        }
        self.input.release(&self.client.context.spare_input);
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn read(&mut self, cx: &mut Context<'_>) -> Reading {
        if self.left {
            return Reading::Drained;
        } else if self.input.len() >= READ_AHEAD && self.is_moving() {
            return Reading::Paused;
        }
        let was_empty = self.input.is_empty();
        let too_late = self.draining || self.client.closing.get();
        let outcome = if too_late {
            // It is still read, so that the client can finish writing and get its replies.
            pin!(self.stream.read(&mut vec![0; 16 * 1024])).poll(cx)
        } else {
            self.input.poll_read(cx, &mut self.stream, &self.client.context.spare_input)
        };
        match outcome {
            Poll::Pending => return Reading::Drained,
            Poll::Ready(Ok(1..)) if was_empty => self.client.end_old_pipeline_refusal(),
            Poll::Ready(Ok(1..)) => {}
            Poll::Ready(_) => {
                self.left = true;
                self.client.context.clients.note_departure(self.client.record.id);
                self.end_waits_for_good();
            }
        }
        let limit = self.client.context.services.limits.max_pending_requests_size;
        if !too_late && self.input.len() + self.pipeline.replies.waiting_bytes() > limit {
            tracing::warn!(
                client = self.client.record.endpoints.remote,
                "closed a client past max-pending-requests-size"
            );
            self.pipeline
                .give_up(&format!("ERR the requests not yet run exceed max-pending-requests-size ({limit} bytes)"));
            self.end_waits_for_good();
            self.client.dedicated.abandon_blocked();
        }
        Reading::Going
    }

    /// Whether the input will shrink without the client's help. If not, it must be read: the client
    /// may be writing a whole pipeline before it reads, or may have left.
    fn is_moving(&self) -> bool {
        let replies = &self.pipeline.replies;
        (self.input.has_request() || !self.pipeline.is_settled())
            && replies.unread_bytes() <= self.client.context.services.limits.max_unread_replies_size
            && !self.client.dedicated.is_blocked()
    }

    /// False if the client was killed.
    fn obey_signals(&mut self, cx: &mut Context<'_>) -> bool {
        let signals = self.client.record.take_signals(cx.waker());
        self.must_pin |= signals.has(Signal::Pin);
        if signals.has(Signal::EndWaits) {
            self.pipeline.end_all_waits();
        }
        if signals.has(Signal::Drain) {
            self.draining = true;
            self.end_waits_for_good();
        }
        !signals.has(Signal::Kill)
    }

    fn end_waits_for_good(&mut self) {
        self.client.must_not_wait.set(true);
        self.pipeline.end_all_waits();
    }

    fn dispatch(&mut self) -> bool {
        if self.client.closing.get() {
            return !std::mem::take(&mut self.input).is_empty();
        } else if self.must_pin {
            if !self.pipeline.is_settled() {
                return false;
            }
            let client = self.client.clone();
            self.must_pin = false;
            self.pipeline.prepare(async move {
                let _ = client.pinned().await;
                Ok(())
            });
        }
        !self.input.is_empty() && self.pipeline.dispatch(&mut self.input)
    }

    /// True if anything was written.
    fn write(&mut self, cx: &mut Context<'_>) -> bool {
        let output = &mut self.pipeline.replies.output;
        let before = output.len();
        if before == 0 && !self.unflushed {
            return false;
        }
        if !self.deaf {
            let outcome = output.poll_drain(cx, &mut self.stream);
            (self.unflushed, self.deaf) = (outcome.is_pending(), matches!(outcome, Poll::Ready(Err(_))));
        }
        if self.deaf {
            *output = Outbox::default();
        } else if !self.left && !self.unflushed && self.client.leases.has_undelivered() {
            self.client.leases.note_delivery();
        }
        output.len() < before
    }

    fn has_too_many_messages(&mut self) -> bool {
        let pipeline = &mut self.pipeline;
        if pipeline.unread_messages == 0 {
            return false;
        }
        pipeline.unread_messages = pipeline.unread_messages.min(pipeline.replies.unread_bytes());
        let too_many = pipeline.unread_messages > self.client.context.services.limits.max_unread_messages_size;
        if too_many {
            tracing::warn!(
                client = self.client.record.endpoints.remote,
                "closed a subscriber past max-unread-messages-size"
            );
        }
        too_many
    }

    /// Runs when nothing else moves. True if it changed anything.
    fn tidy(&mut self, cx: &mut Context<'_>) -> bool {
        self.input.release(&self.client.context.spare_input);
        self.pipeline.replies.shrink(&self.client.context.spare_output);
        self.pipeline.in_flight.shrink();
        let state = (self.client.dedicated.is_blocked(), self.pipeline.replies.has_waiters());
        if state != std::mem::replace(&mut self.published, state) {
            let mut details = self.client.record.details();
            (details.blocked, details.waiting) = state;
        }
        let guards = &self.client.guards;
        if guards.has_writes_to_announce() && self.pipeline.is_settled() && self.client.transaction.borrow().is_none() {
            guards.announce_writes();
        }
        let may_be_stuck = state != (false, false) || self.grace.is_some();
        self.pipeline.is_settled() && self.client.release_unused_pin() || may_be_stuck && self.break_deadlocks(cx)
    }

    fn is_finished(&self) -> bool {
        let replies = &self.pipeline.replies;
        let idle = self.pipeline.is_settled() && replies.is_empty() && !self.unflushed;
        idle && (self.left || self.draining || self.client.closing.get())
    }
}
