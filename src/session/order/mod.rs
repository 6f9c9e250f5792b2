//! The rule for order: a connection's replies are those of its commands run one at a time.
//!
//! Redis runs what one link carries in order, so commands on the same link need not wait for each other. What
//! can break the order is a step that has to be made a second time: a script that Redis has lost, a read that
//! turns out to need a lease, or a copy that has just changed. So:
//!
//! - what cannot be taken back is never sent behind a step that may have to be made again;
//! - reads are, and if that step is made again, so are they;
//! - a copy stands for a moment before anything is sent, so it is used only behind other copies.
//!
//! `Order` applies this to a connection's steps, and `Plan` to the commands within one. Neither has a socket.

mod plan;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

pub use plan::{Form, Plan, Sharing, Transport, Wrapping};

/// Where a step's commands go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The link with this id.
    Link(usize),
    /// To each slot's owner, where they may be redirected.
    Shards,
    /// Nothing else may be in flight, and the next request may not even be looked at.
    Alone,
    /// Nowhere: larder has the reply already.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    /// It has effects, and runs where it is sent.
    Final,
    /// It has effects, and part of it may have to be sent again.
    Tentative,
    /// It has none until it is the first step, and may have to be made again.
    Reads,
    /// Reads that all come from the near cache.
    Copies,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub route: Route,
    pub nature: Nature,
}

impl Step {
    pub const ALONE: Self = Self { route: Route::Alone, nature: Nature::Final };
    pub const LOCAL: Self = Self { route: Route::Local, nature: Nature::Copies };

    fn has_effects(self) -> bool {
        matches!(self.nature, Nature::Final | Nature::Tentative)
    }
}

/// When a step took place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timing {
    AsSent,
    /// Some of it was sent after the steps behind it.
    Late,
}

/// The steps in flight, oldest first. `T` is what the caller keeps about each.
pub struct Order<T> {
    steps: VecDeque<(Step, T)>,
    /// The newest that is not local. Whatever may follow it may follow those before it too.
    last: Option<Step>,
    with_effects: usize,
    at_redis: usize,
}

impl<T> Default for Order<T> {
    fn default() -> Self {
        Self { steps: VecDeque::new(), last: None, with_effects: 0, at_redis: 0 }
    }
}

impl<T> Order<T> {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// Whether the next request may be looked at: the command before it may change how it is read.
    pub fn is_open(&self) -> bool {
        self.last.is_none_or(|last| last.route != Route::Alone)
    }

    pub fn may_send(&self, next: Step) -> bool {
        match (self.last, next.route) {
            (_, Route::Local) => true,
            (_, Route::Alone) => self.is_empty(),
            (None, _) => true,
            (Some(last), route) if last.route != route => false,
            // A redirected command is not in its link's order, nor is one that has to connect first.
            (Some(last), Route::Shards) => !last.has_effects() && !next.has_effects(),
            (Some(last), _) => last.nature == Nature::Final || !next.has_effects(),
        }
    }

    pub fn may_use_copies(&self) -> bool {
        self.at_redis == 0
    }

    pub fn has_effects(&self) -> bool {
        self.with_effects > 0
    }

    pub fn push(&mut self, step: Step, item: T) {
        if step.route != Route::Local {
            self.last = Some(step);
        }
        self.with_effects += usize::from(step.has_effects());
        self.at_redis += usize::from(step.nature != Nature::Copies);
        self.steps.push_back((step, item));
    }

    /// The only step that may go on to have effects that were not sent with it.
    pub fn first_mut(&mut self) -> Option<&mut T> {
        self.steps.front_mut().map(|(_, item)| item)
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.steps.iter().map(|(_, item)| item)
    }

    /// Ends the first step. Gives the steps that must be made again and pushed anew, in order.
    pub fn finish_first(&mut self, timing: Timing) -> VecDeque<(Step, T)> {
        if let Some((step, _)) = self.steps.pop_front() {
            self.with_effects -= usize::from(step.has_effects());
            self.at_redis -= usize::from(step.nature != Nature::Copies);
        }
        if self.steps.is_empty() {
            self.last = None;
        } else if timing == Timing::Late {
            debug_assert!(!self.has_effects());
            return std::mem::take(self).steps;
        }
        VecDeque::new()
    }

    /// Frees what a burst has grown.
    pub fn shrink(&mut self) {
        if self.is_empty() {
            self.steps.shrink_to(4);
        }
    }
}
