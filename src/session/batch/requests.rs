//! The requests that carry one client's commands, and their replies.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::Setting;
use super::operation::Operation;
use crate::backend::{Call, Expect, Invocation, Link, Naming, PendingReply, Script, is_unavailable};
use crate::patterns::upkeep::Placement;
use crate::resp::{Encode, Frame};
use crate::session::order::Wrapping;

/// Why some commands did not run, and must be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    LostScript,
    /// Redis refused a call of several operations as a whole, maybe for one of their keys.
    RefusedCall,
    /// Redis refused a transaction as a whole, for one of its commands.
    RefusedTransaction,
}

impl Setback {
    /// Looks at the reply to a call.
    pub fn check(reply: &Frame, has_several: bool) -> Result<(), Self> {
        if reply.is_error_with("NOSCRIPT") {
            Err(Self::LostScript)
        } else if has_several && ["NOPERM", "TRYAGAIN", "CROSSSLOT"].iter().any(|code| reply.is_error_with(code)) {
            Err(Self::RefusedCall)
        } else {
            Ok(())
        }
    }
}

pub fn calls_of<'a>(operations: &'a [&mut Operation]) -> Vec<&'a Call> {
    operations.iter().filter_map(|operation| operation.call()).collect()
}

/// Gives the commands of one request their replies.
pub fn hand_out(setting: &Setting, commands: &mut [&mut Operation], reply: &Frame) {
    if commands.len() == 1 || reply.is_error() {
        commands.iter_mut().for_each(|operation| operation.deliver(setting, reply.clone()));
    } else {
        // On a Cluster the script may stop early, and those that are left stay pending.
        commands.iter_mut().zip(reply.children()).for_each(|(operation, own)| operation.deliver(setting, own));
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
    fn setback(&self, reply: &Frame) -> Option<Setback> {
        Setback::check(reply, self.commands.len() > 1).err().filter(|_| self.is_call)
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
        setting: &Setting,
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
                let calls = calls_of(&operations[commands.clone()]);
                let mut placement = Placement::ALONE;
                if let Some(call) = first.call() {
                    let script = call.operation().and(shared).unwrap_or_else(|| call.script());
                    let mut naming = link.naming_of(script);
                    if wrapping == Wrapping::TransactionWithText && !with_text.iter().any(|it| Arc::ptr_eq(it, script))
                    {
                        with_text.push(script);
                        naming = Naming::Text;
                    }
                    Invocation { script, calls: &calls }.encode(link, false, naming, out);
                } else {
                    placement = first.write_forwarded(setting, out);
                }
                asked.push(Asked { commands, is_call: !calls.is_empty(), is_repeatable: first.is_lookup(), placement });
            }
            out.raw(if is_wrapped { b"*1\r\n$4\r\nEXEC\r\n" } else { b"" });
        });
        let count = asked.iter().map(|asked| asked.placement.count).sum::<usize>() + 2 * usize::from(is_wrapped);
        Self { asked, wrapping, replies: link.expect(Expect::Replies(count)) }
    }

    /// Waits for the replies, and gives them to the commands, up to the first request that did not run.
    pub async fn hand_out(&self, setting: &Setting, operations: &mut [&mut Operation]) -> Result<(), Setback> {
        let replies = self.unwrap(setting, self.replies.frames().await).ok_or(Setback::RefusedTransaction)?;
        let is_unrun =
            |(asked, reply): (&Asked, &Frame)| asked.is_repeatable || asked.setback(reply) == Some(Setback::LostScript);
        for (position, (asked, reply)) in self.asked.iter().zip(&replies).enumerate() {
            // Only a transaction that Redis refused to begin can have run anything behind a lost script.
            let mut later = self.asked.iter().zip(&replies).skip(position + 1);
            match asked.setback(reply) {
                Some(setback) if later.all(is_unrun) => return Err(setback),
                _ => hand_out(setting, &mut operations[asked.commands.clone()], reply),
            }
        }
        Ok(())
    }

    /// One reply for each request. None if they were in a transaction that did not run.
    fn unwrap(&self, setting: &Setting, mut replies: Vec<Frame>) -> Option<Vec<Frame>> {
        if self.wrapping != Wrapping::None {
            let exec = replies.pop()?;
            let multi = replies.remove(0);
            if is_unavailable(&exec.0) {
                replies.fill(exec);
            } else if multi.is_error() {
                // The requests have run by themselves.
                setting.tenant.lacks_transactions.set(true);
            } else if exec.is_error() {
                setting.tenant.lacks_transactions.set(exec.string().contains("NOPERM"));
                return None;
            } else {
                replies = exec.children().collect();
            }
        }
        let mut replies = replies.into_iter();
        Some(self.asked.iter().map(|asked| asked.placement.reply(&mut replies)).collect())
    }
}
