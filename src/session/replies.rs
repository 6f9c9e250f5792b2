//! A client's replies, from when they are ready until they can be sent, in order.
//!
//! They go straight to the output, unless something before them is *held*: a command that waits for a load, or a
//! write whose reply must not come yet. Finished replies pile up behind that.

use std::cell::Cell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::time::{Instant, Sleep, sleep_until};

use super::job::Job;
use crate::resp::{Encode, Outbox};

const MOST_HELD: usize = 20_000;

/// `CLIENT REPLY` can have a reply dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Client,
    Nobody,
}

enum Held {
    Finished(Outbox),
    Waiting(Rc<Job>, Audience),
    Until(Instant),
}

impl Held {
    fn is_finished(&self) -> bool {
        match self {
            Self::Finished(_) => true,
            Self::Waiting(job, _) => job.is_finished(),
            Self::Until(_) => false,
        }
    }

    fn interrupt(&self) {
        if let Self::Waiting(job, _) = self {
            job.wait_state.interrupt();
        }
    }
}

#[derive(Default)]
pub struct Replies {
    pub output: Outbox,
    held: VecDeque<Held>,
    held_bytes: usize,
    waiters: usize,
    waiting_bytes: usize,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Replies {
    pub fn has_waiters(&self) -> bool {
        self.waiters > 0
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.output.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.held.len() >= MOST_HELD
    }

    pub fn unread_bytes(&self) -> usize {
        self.output.len() + self.held_bytes
    }

    /// The size of the requests that are waiting.
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn add(&mut self, audience: Audience, write: impl FnOnce(&mut Outbox)) {
        if audience == Audience::Nobody {
            return;
        } else if self.held.is_empty() {
            return write(&mut self.output);
        } else if !matches!(self.held.back(), Some(Held::Finished(_))) {
            self.held.push_back(Held::Finished(Outbox::default()));
        }
        if let Some(Held::Finished(out)) = self.held.back_mut() {
            let before = out.len();
            write(out);
            self.held_bytes += out.len() - before;
        }
    }

    /// Keeps a place for the reply of a command that is waiting.
    pub fn add_waiter(&mut self, job: Rc<Job>, audience: Audience) {
        self.waiters += 1;
        self.waiting_bytes += job.weight;
        self.held.push_back(Held::Waiting(job, audience));
    }

    /// Nothing that is added after this is sent for that long.
    pub fn hold_for(&mut self, window: Duration) {
        self.held.push_back(Held::Until(Instant::now() + window));
    }

    /// Adds a message. It may pass a waiter, but not a reply that came before it.
    pub fn add_message(&mut self, message: &Bytes) {
        if self.held_bytes == 0 {
            self.output.shared(message)
        } else {
            self.add(Audience::Client, |out| out.shared(message))
        }
    }

    /// Moves to the output what need be held no longer. True if there was any.
    pub fn release(&mut self, cx: &mut Context<'_>) -> bool {
        let before = self.held.len();
        loop {
            let is_due = match self.held.front() {
                Some(&Held::Until(end)) => Instant::now() >= end || self.poll_timer(end, cx),
                front => front.is_some_and(Held::is_finished),
            };
            match self.held.pop_front_if(|_| is_due) {
                Some(Held::Finished(reply)) => {
                    self.held_bytes -= reply.len();
                    self.output.append(reply);
                }
                Some(Held::Waiting(job, audience)) => {
                    self.waiters -= 1;
                    self.waiting_bytes -= job.weight;
                    self.output.append(if audience == Audience::Client { job.take_reply() } else { Outbox::default() });
                }
                Some(Held::Until(_)) => self.timer = None,
                None => return self.held.len() < before,
            }
        }
    }

    fn poll_timer(&mut self, end: Instant, cx: &mut Context<'_>) -> bool {
        self.timer.get_or_insert_with(|| Box::pin(sleep_until(end))).as_mut().poll(cx).is_ready()
    }

    pub fn has_reply_behind_a_wait(&self) -> bool {
        let is_waiting = |held: &&Held| matches!(held, Held::Waiting(job, _) if !job.is_finished());
        self.held.iter().skip_while(|held| !is_waiting(held)).any(Held::is_finished)
    }

    pub fn end_waits_that_hold_up_replies(&self) {
        let last = self.held.iter().rposition(Held::is_finished).unwrap_or(0);
        self.held.iter().take(last).for_each(Held::interrupt);
    }

    pub fn end_all_waits(&self) {
        self.held.iter().for_each(Held::interrupt);
    }

    /// Frees what a burst has grown, so that an idle client costs little.
    pub fn shrink(&mut self, spare: &Cell<BytesMut>) {
        self.output.release_to(spare);
        if self.held.is_empty() {
            self.held.shrink_to(0);
        }
    }
}
