//! The requests that carry one client's commands, and their replies.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::operation::Operation;
use super::requester::Requester;
use crate::backend::{Call, Expect, Invocation, Link, Naming, PendingReply, Script, is_unavailable};
use crate::resp::{Encode, Frame};
use crate::session::order::Wrapping;
use crate::tenant::{Tenant, replies_of};
use crate::upkeep::Placement;

/// Why some commands did not run, and must be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    LostScript,
    /// Redis refused a call of several operations as a whole, maybe for one of their keys.
    OfCall,
    /// Redis refused a transaction as a whole, for one of its commands.
    OfTransaction,
}

impl Rejection {
    /// Looks at the reply to a call.
    pub fn of(reply: &Frame, has_several: bool) -> Option<Self> {
        let may_be_of_one = || ["NOPERM", "TRYAGAIN", "CROSSSLOT"].iter().any(|code| reply.is_error_with(code));
        if reply.is_error_with("NOSCRIPT") {
            Some(Self::LostScript)
        } else {
            (has_several && may_be_of_one()).then_some(Self::OfCall)
        }
    }
}

/// A request that has been sent.
struct Asked {
    commands: Range<usize>,
    is_call: bool,
    is_repeatable: bool,
    placement: Placement,
}

impl Asked {
    fn rejection(&self, reply: &Frame) -> Option<Rejection> {
        Rejection::of(reply, self.commands.len() > 1).filter(|_| self.is_call)
    }
}

pub struct Requests {
    asked: Vec<Asked>,
    wrapping: Wrapping,
    replies: Rc<PendingReply>,
}

impl Requests {
    /// `requests` has the positions of each one's commands.
    pub fn send(
        requester: &Requester,
        link: &Link,
        operations: &[&mut Operation],
        requests: Vec<Range<usize>>,
        wrapping: Wrapping,
    ) -> Self {
        // One script for all, so that one text covers them.
        let shared = operations.iter().filter_map(|operation| operation.call()?.operation());
        let shared = shared.clone().next().map(|_| Script::for_operations(shared));
        let is_wrapped = wrapping != Wrapping::None;
        let mut with_text: Vec<&Arc<Script>> = Vec::new();
        let mut asked = Vec::new();
        link.write(|out| {
            out.raw(if is_wrapped { b"*1\r\n$5\r\nMULTI\r\n" } else { b"" });
            for commands in requests {
                let first = &operations[commands.start];
                let calls: Vec<&Call> =
                    operations[commands.clone()].iter().filter_map(|it| Some(&**it.call()?)).collect();
                let mut placement = Placement::ALONE;
                if let Some(call) = first.call() {
                    let script = call.operation().and(shared).unwrap_or_else(|| call.script());
                    let mut naming = None;
                    if wrapping == Wrapping::TransactionWithText && !with_text.iter().any(|it| Arc::ptr_eq(it, script))
                    {
                        with_text.push(script);
                        naming = Some(Naming::Text);
                    }
                    link.encode(&Invocation { script, calls: &calls }, naming, out);
                } else {
                    placement = first.write_forwarded(requester, out);
                }
                asked.push(Asked {
                    commands,
                    is_call: !calls.is_empty(),
                    is_repeatable: first.lookup().is_some(),
                    placement,
                });
            }
            out.raw(if is_wrapped { b"*1\r\n$4\r\nEXEC\r\n" } else { b"" });
        });
        let count = asked.iter().map(|asked| asked.placement.count).sum::<usize>() + 2 * usize::from(is_wrapped);
        Self { asked, wrapping, replies: link.expect(Expect::Replies(count)) }
    }

    pub fn pending_reply(&self) -> &Rc<PendingReply> {
        &self.replies
    }

    /// Once that is done: each command's reply, up to the first request that did not run.
    pub fn replies(&self, tenant: &Tenant) -> (SmallVec<[Frame; 4]>, Option<Rejection>) {
        let mut each = SmallVec::new();
        let Some(replies) = self.unwrap(tenant, self.replies.take_frames().collect()) else {
            return (each, Some(Rejection::OfTransaction));
        };
        let is_unrun = |(asked, reply): (&Asked, &Frame)| {
            asked.is_repeatable || asked.rejection(reply) == Some(Rejection::LostScript)
        };
        for (position, (asked, reply)) in self.asked.iter().zip(&replies).enumerate() {
            // Only a transaction that Redis refused to begin can have run anything behind a lost script.
            let mut later = self.asked.iter().zip(&replies).skip(position + 1);
            match asked.rejection(reply) {
                Some(rejection) if later.all(is_unrun) => return (each, Some(rejection)),
                _ => each.extend(replies_of(reply, asked.commands.len())),
            }
        }
        (each, None)
    }

    /// One reply for each request. None if they were in a transaction that did not run.
    fn unwrap(&self, tenant: &Tenant, mut replies: Vec<Frame>) -> Option<Vec<Frame>> {
        if self.wrapping != Wrapping::None {
            let exec = replies.pop()?;
            let multi = replies.remove(0);
            if is_unavailable(&exec.0) {
                replies.fill(exec);
            } else if multi.is_error() {
                // The requests have run by themselves.
                tenant.lacks_transactions.set(true);
            } else if exec.is_error() {
                tenant.lacks_transactions.set(exec.string().contains("NOPERM"));
                return None;
            } else {
                replies = exec.children().collect();
            }
        }
        let mut replies = replies.into_iter();
        Some(self.asked.iter().map(|asked| asked.placement.reply(&mut replies)).collect())
    }
}
