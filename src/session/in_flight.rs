//! A client's commands from when they are sent until their replies are ready, in the order that `Order` keeps.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;

use super::batch::{Batch, Finished, Piece};
use super::client::Client;
use super::coherence::Change;
use super::guards::GuardedReads;
use super::job::{Job, Running};
use super::order::{Order, Step, Timing};
use super::replies::{Audience, Replies};
use crate::backend::PendingReply;
use crate::metrics::{Counter, Timer};
use crate::near::Moment;
use crate::read::Ahead;
use crate::resp::{Encode, Frame, Outbox};
use crate::upkeep::Placement;

/// The number of commands in flight follows the size of recent replies, to keep about this much on its way.
const BYTES_IN_FLIGHT: usize = 8 << 20;
const FIRST_WINDOW: usize = 32;
const SMALLEST_WINDOW: usize = 2;
const LARGEST_WINDOW: usize = 128;

/// Where the replies to some commands come from.
pub enum Source {
    Ready(Bytes),
    Forwarded(Rc<PendingReply>),
    /// One forwarded command, among requests of larder's own.
    WithUpkeep(Rc<PendingReply>, Placement),
    Job(Rc<Job>),
    /// Until it is the first step.
    Batch(Box<Batch>),
    Finishing(LocalBoxFuture<'static, Finished>),
}

pub struct Commands {
    pub source: Source,
    pub count: usize,
    pub audience: Audience,
    pub change: Change,
    /// None for a command that may block, whose time says nothing about larder.
    pub began: Option<Instant>,
}

pub struct InFlight {
    order: Order<Commands>,
    count: usize,
    window: usize,
    /// Bytes of the first step's replies that have been passed on.
    passed_on: usize,
    /// When the last command ended that later hits must not be older than.
    last_write: Moment,
    jobs: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    pub guarded: GuardedReads,
}

impl Default for InFlight {
    fn default() -> Self {
        Self {
            order: Order::default(),
            count: 0,
            window: FIRST_WINDOW,
            passed_on: 0,
            last_write: Moment::default(),
            jobs: FuturesUnordered::new(),
            guarded: GuardedReads::default(),
        }
    }
}

impl InFlight {
    pub fn order(&self) -> &Order<Commands> {
        &self.order
    }

    pub fn commands(&self) -> usize {
        self.count
    }

    /// How many more commands may be sent now.
    pub fn room(&self) -> usize {
        self.window.saturating_sub(self.count)
    }

    pub fn push(&mut self, step: Step, commands: Commands) {
        self.count += commands.count;
        self.order.push(step, commands);
    }

    /// Sends a batch. The others are pushed as they are.
    pub fn send(&mut self, step: Step, mut commands: Commands) {
        let ahead = match () {
            () if self.order.may_use_copies() => Ahead::Nothing { last_write: self.last_write },
            () if self.order.has_effects() => Ahead::Writes,
            () => Ahead::Reads,
        };
        let step = if let Source::Batch(batch) = &mut commands.source { batch.send(ahead) } else { step };
        self.push(step, commands);
    }

    /// Keeps a job going, and gives its source.
    pub fn spawn(&mut self, running: Running) -> Source {
        self.jobs.push(running.future);
        Source::Job(running.job)
    }

    pub fn end_all_waits(&self) {
        for commands in self.order.items() {
            if let Source::Job(job) = &commands.source {
                job.wait_state.interrupt();
            }
        }
    }

    pub fn shrink(&mut self) {
        self.order.shrink();
        self.guarded.shrink();
    }

    /// Lets everything advance, and passes on the replies that are ready. True if there were any.
    pub fn collect(&mut self, client: &Rc<Client>, replies: &mut Replies, cx: &mut Context<'_>) -> bool {
        let mut moved = false;
        let mut now = None;
        loop {
            while !self.jobs.is_empty() && self.jobs.poll_next_unpin(cx).is_ready() {}
            let passed_before = self.passed_on;
            let Poll::Ready(timing) = self.poll_first(client, replies, cx) else {
                return replies.release(cx) || moved || self.passed_on > passed_before;
            };
            moved = true;
            if let Some(&mut Commands { count, change, began, .. }) = self.order.first_mut() {
                let fitting = BYTES_IN_FLIGHT * count / std::mem::take(&mut self.passed_on).max(1);
                self.window = fitting.min(self.window + count).clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
                self.count -= count;
                self.guarded.finish_step(count);
                if change != Change::None {
                    self.last_write = Moment::now();
                }
                if let Some(began) = began {
                    let elapsed = *now.get_or_insert_with(Instant::now) - began;
                    client.router().recorder.latency(Timer::Request, elapsed, count as u64);
                }
            }
            let overtaken = self.order.finish_first(timing);
            if !overtaken.is_empty() {
                self.send_again(overtaken);
            }
        }
    }

    fn poll_first(&mut self, client: &Rc<Client>, replies: &mut Replies, cx: &mut Context<'_>) -> Poll<Timing> {
        let Some(first) = self.order.first_mut() else { return Poll::Pending };
        let guarded = self.guarded.any_among(first.count).then_some(&mut self.guarded);
        let mut out =
            Passing { client, guarded, jobs: &self.jobs, replies, audience: first.audience, size: &mut self.passed_on };
        let is_held = first.change == Change::Covered;
        if let Source::Batch(_) = first.source
            && let Source::Batch(batch) = std::mem::replace(&mut first.source, Source::Ready(Bytes::new()))
        {
            first.source = Source::Finishing(Box::pin(batch.finish()));
        }
        match &mut first.source {
            Source::Ready(bytes) => out.pass(std::mem::take(bytes).into()),
            Source::Forwarded(pending_reply) => {
                let done = pending_reply.poll_done(cx);
                let pieces = pending_reply.take_pieces();
                if is_held && !pieces.is_empty() {
                    out.hold(if done.is_ready() { first.count } else { 0 });
                }
                for piece in &pieces {
                    if out.guarded.as_mut().is_some_and(|guarded| !guarded.skip_hits([&piece[..]])) {
                        out.pass_misses(piece.clone());
                        continue;
                    }
                    *out.size += piece.len();
                    out.replies.add(out.audience, |output| output.shared(piece));
                }
                ready!(done);
            }
            Source::WithUpkeep(pending_reply, placement) => {
                ready!(pending_reply.poll_done(cx));
                if is_held {
                    out.hold(1);
                }
                let reply = placement.reply(&mut pending_reply.take_frames()).0;
                *out.size += reply.len();
                out.replies.add(out.audience, |output| output.shared(&reply));
            }
            Source::Job(job) if !job.is_settled() => return Poll::Pending,
            Source::Job(job) => {
                first.began.take_if(|_| job.wait_state.is_parked());
                if is_held {
                    out.hold(first.count);
                }
                if job.is_finished() {
                    out.pass(job.take_reply())
                } else {
                    out.replies.add_waiter(job.clone(), out.audience)
                }
            }
            Source::Batch(_) => return Poll::Pending,
            Source::Finishing(finishing) => {
                let Finished { pieces, timing } = ready!(finishing.as_mut().poll(cx));
                for piece in pieces {
                    match piece {
                        Piece::Replies(reply) => out.pass(reply),
                        Piece::Hold(count) => out.hold(count),
                        Piece::Waiting(Running { job, future }) => {
                            first.began = None;
                            if client.must_not_wait.get() {
                                job.wait_state.interrupt();
                            }
                            out.guarded.as_deref_mut().map(GuardedReads::skip_reply);
                            self.jobs.push(future);
                            out.replies.add_waiter(job, out.audience);
                        }
                    }
                }
                return Poll::Ready(timing);
            }
        }
        Poll::Ready(Timing::AsSent)
    }

    /// Neighbouring batches become one, so that they need not wait for each other a second time.
    fn send_again(&mut self, overtaken: VecDeque<(Step, Commands)>) {
        let mut merged: Vec<(Step, Commands)> = Vec::new();
        self.count = 0;
        for (step, mut commands) in overtaken {
            if let Source::Batch(mut batch) = commands.source {
                batch.start_over();
                if let Some((_, Commands { source: Source::Batch(earlier), count, audience, .. })) = merged.last_mut()
                    && *audience == commands.audience
                {
                    let Err(refused) = earlier.absorb(batch) else {
                        *count += commands.count;
                        continue;
                    };
                    batch = refused;
                }
                commands.source = Source::Batch(batch);
            }
            merged.push((step, commands));
        }
        merged.into_iter().for_each(|(step, commands)| self.send(step, commands));
    }
}

/// Where one step's replies go.
struct Passing<'a> {
    client: &'a Rc<Client>,
    replies: &'a mut Replies,
    audience: Audience,
    size: &'a mut usize,
    /// Only if the step has a guarded read.
    guarded: Option<&'a mut GuardedReads>,
    jobs: &'a FuturesUnordered<LocalBoxFuture<'static, ()>>,
}

impl Passing<'_> {
    fn pass(&mut self, reply: Outbox) {
        if self.guarded.as_mut().is_some_and(|guarded| !guarded.skip_hits(reply.pieces())) {
            return self.pass_misses(reply.into_bytes());
        }
        *self.size += reply.len();
        if !reply.is_empty() {
            self.replies.add(self.audience, |output| output.append(reply));
        }
    }

    /// Passes replies one by one, since some may be the misses of guarded reads.
    #[cold]
    fn pass_misses(&mut self, replies: Bytes) {
        *self.size += replies.len();
        for reply in Frame::split(replies) {
            let read = self.guarded.as_mut().and_then(|guarded| guarded.next_reply());
            match read.and_then(|read| read.hold(self.client, &reply)) {
                Some(Running { job, future }) => {
                    self.jobs.push(future);
                    self.replies.add_waiter(job, self.audience);
                }
                None => self.replies.add(self.audience, |output| output.shared(&reply.0)),
            }
        }
    }

    /// Holds back whatever follows, which begins with this many of the step's replies.
    fn hold(&mut self, count: usize) {
        self.replies.hold_for(self.client.context.settings.near_cache_window);
        self.client.router().recorder.add(Counter::HeldReplies, count as u64);
    }
}
