//! One command of a batch.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use smallvec::SmallVec;

use super::requester::Requester;
use crate::backend::{Call, Task};
use crate::command::{Command, Execution, Replies, Tally};
use crate::leasing::Waiter;
use crate::metrics::Counter;
use crate::patterns::mtget::MtGet;
use crate::read::{Query, Read, Stage};
use crate::resp::{Encode, Frame, Outbox, Request};
use crate::session::cluster::Scatter;
use crate::session::coherence::Change;
use crate::session::job::Running;
use crate::session::order::{Form, Sharing, Timing};
use crate::upkeep::Placement;

pub enum Work {
    /// Redis's own reads have no tally.
    Read(Read, Option<Tally>),
    /// One of larder's commands, until its first call has been answered.
    Own(Execution),
    /// One of Redis's commands that may change something.
    Write(Request),
    Running(Running),
    Replied(Outbox),
}

pub struct Operation {
    command: Command,
    /// As in `Read`.
    pub slot: Option<u16>,
    pub change: Change,
    work: Work,
    call: Option<Rc<Call>>,
    /// Whether the near cache could have answered it.
    is_cacheable: bool,
}

impl Operation {
    pub fn new(command: Command, work: Work, slot: Option<u16>, change: Change) -> Self {
        Self { command, slot, change, is_cacheable: matches!(work, Work::Read(_, Some(_))), work, call: None }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.work, Work::Read(..))
    }

    /// Its request, if it is one of Redis's own reads.
    pub fn lookup(&self) -> Option<&Request> {
        if let Work::Read(read, _) = &self.work { read.query.is_forwardable().then_some(&read.request) } else { None }
    }

    pub fn is_cacheable(&self) -> bool {
        self.is_cacheable
    }

    pub fn is_near_hit(&self) -> bool {
        matches!(&self.work, Work::Read(read, _) if read.is_from_copies())
    }

    pub fn is_done(&self) -> bool {
        match &self.work {
            Work::Read(read, _) => read.is_done(),
            Work::Own(_) | Work::Write(_) => false,
            Work::Running(_) | Work::Replied(_) => true,
        }
    }

    pub(super) fn form(&self) -> Form {
        let sharing_of = |is_shared| if is_shared { Sharing::Shared } else { Sharing::Own };
        match &self.work {
            Work::Read(read, _) => {
                let sharing = sharing_of(matches!(read.query, Query::MtGet { .. } | Query::MemoGet(_)));
                match (read.stage == Stage::Unread, read.query.is_forwardable()) {
                    (true, true) => Form::Lookup,
                    (true, false) => Form::Read(sharing),
                    (false, true) => Form::Alone,
                    (false, false) => Form::Call(sharing),
                }
            }
            Work::Write(_) => Form::Write,
            _ => self.call.as_ref().map_or(Form::Alone, |call| Form::Call(sharing_of(call.operation().is_some()))),
        }
    }

    /// Makes its call ready, if it has one. False if that has shown that it must run alone.
    pub(super) fn prepare_call(&mut self, requester: &Requester) -> bool {
        if self.call.is_some() || self.lookup().is_some() {
            return true;
        }
        self.call = match &mut self.work {
            Work::Read(read, _) if let Some(call) = requester.book.only_call(read) => Some(call.into()),
            Work::Read(..) => {
                self.give_up_reading(requester);
                return self.prepare_call(requester);
            }
            Work::Own(execution) => execution.call(&requester.tenant).map(Rc::new),
            _ => return true,
        };
        self.call.is_some()
    }

    fn give_up_reading(&mut self, requester: &Requester) {
        if let Work::Read(read, Some(tally)) = &self.work
            && !read.query.is_forwardable()
        {
            self.work = Work::Own(Execution::of_read(&requester.book, &requester.tenant, tally.pattern, read));
        }
    }

    /// Makes ready what it would add to a shared call. False if it cannot be part of one.
    pub(super) fn prepare_task(&mut self, requester: &Requester) -> bool {
        self.task().is_some() || self.form().is_shared() && self.prepare_call(requester) && self.task().is_some()
    }

    pub(super) fn task(&self) -> Option<Task<'_>> {
        match &self.work {
            Work::Read(read, _) if let Some(key) = read.bare_key() => Some(Task::Read(key)),
            _ => self.call.as_ref().filter(|call| call.operation().is_some()).map(Task::Call),
        }
    }

    /// None for one of Redis's own commands.
    pub(super) fn call(&self) -> Option<&Rc<Call>> {
        self.call.as_ref()
    }

    /// Whether it is a `MEMOGET` whose key this proxy has only just begun to load.
    pub(super) fn follows_quick_load(&self, requester: &Requester) -> bool {
        let Work::Read(read @ Read { query: Query::MemoGet(_), .. }, _) = &self.work else { return false };
        Waiter::end_of_quick_load(&requester.tenant, Some(&requester.client.leases), read.request.args().at(1))
            .is_some()
    }

    /// Writes one of Redis's own commands.
    pub(super) fn write_forwarded(&self, requester: &Requester, out: &mut Outbox) -> Placement {
        let (Work::Write(request) | Work::Read(Read { request, .. }, _)) = &self.work else { return Placement::ALONE };
        let Some(upkeep) = self.command.upkeep(request.args(), || requester.tenant.clone()) else {
            out.shared(request.raw());
            return Placement::ALONE;
        };
        upkeep.write_around(out, |out| out.shared(request.raw()))
    }

    /// Gives it the reply to its call or request. It may have more to do, which `settle` lets it.
    pub(super) fn deliver(&mut self, requester: &Requester, reply: Frame) {
        self.call = None;
        match &mut self.work {
            Work::Read(read, _) if read.query.is_forwardable() => read.stage = Stage::Answered(reply),
            Work::Read(read, _) => read.complete_with(MtGet::meaning(reply).map(|it| it.filter(|value| !value.stale))),
            Work::Own(execution) => {
                match execution.finish_at_once(&requester.tenant, requester.client.protocol(), &reply) {
                    Some(own) => self.work = Work::Replied(own),
                    None => self.go_on(requester, [reply].into()),
                }
            }
            _ => self.work = Work::Replied(reply.0.into()),
        }
    }

    /// Lets it do its own sending, once it is settled.
    pub(super) fn start_alone(&mut self, requester: &Requester) {
        self.give_up_reading(requester);
        let (Work::Write(request) | Work::Read(Read { request, .. }, _)) = &self.work else {
            return self.go_on(requester, Replies::new());
        };
        let mut scatter = Box::<Scatter>::default();
        scatter.add(&requester.client, &self.command, request);
        self.work = Work::Running(Running::new(scatter.run(requester.client.clone())));
    }

    fn go_on(&mut self, requester: &Requester, replies: Replies) {
        if let Work::Own(execution) = std::mem::replace(&mut self.work, Work::Replied(Outbox::default())) {
            self.work = Work::Running(Running::own(&requester.client, execution, replies));
        }
    }

    /// Writes its reply, or gives the job that will have it.
    pub(super) fn reply(&mut self, requester: &Requester, out: &mut Outbox) -> Option<Running> {
        if let Work::Read(read, tally) = &self.work {
            let (outcome, spared) = read.reply(requester.client.protocol(), out);
            if let Some(tally) = *tally {
                requester.book.count(read, tally, outcome, requester.tenant.recorder());
                requester.tenant.recorder().add(Counter::BytesSaved, spared as u64);
            }
            return None;
        }
        match std::mem::replace(&mut self.work, Work::Replied(Outbox::default())) {
            Work::Running(running) if running.job.is_finished() => out.append(running.job.take_reply()),
            Work::Running(running) => return Some(running),
            Work::Replied(reply) => out.append(reply),
            _ => {}
        }
        None
    }
}

/// Lets the commands that are running go on, until each has finished or begun to wait.
pub async fn settle(operations: &mut [&mut Operation]) -> Timing {
    let mut timing = Timing::AsSent;
    poll_fn(|cx| {
        let works = operations.iter_mut().map(|operation| &mut operation.work);
        let running = works.filter_map(|work| if let Work::Running(running) = work { Some(running) } else { None });
        let going = running.filter(|running| !running.job.is_settled());
        if going.map(|running| running.advance(cx)).filter(|is_settled| !is_settled).count() == 0 {
            return Poll::Ready(());
        }
        timing = Timing::Late;
        Poll::Pending
    })
    .await;
    timing
}

/// Gives commands their replies, of which there may be fewer, and settles them.
pub async fn deliver_all(
    requester: &Requester,
    operations: &mut [&mut Operation],
    replies: impl IntoIterator<Item = Frame>,
) -> Timing {
    let mut timing = Timing::AsSent;
    for (at, reply) in (0..operations.len()).zip(replies) {
        let is_error = reply.is_error();
        operations[at].deliver(requester, reply);
        // It may go on in the proxy's own store, where those behind it must not pass it.
        if is_error {
            timing = timing.max(settle(&mut operations[at..=at]).await);
        }
    }
    timing.max(settle(operations).await)
}

pub fn pending<'a>(operations: impl IntoIterator<Item = &'a mut Operation>) -> Vec<&'a mut Operation> {
    operations.into_iter().filter(|operation| !operation.is_done()).collect()
}

pub fn reads_of<'a>(operations: impl IntoIterator<Item = &'a mut Operation>) -> SmallVec<[&'a mut Read; 16]> {
    let works = operations.into_iter().map(|operation| &mut operation.work);
    works.filter_map(|work| if let Work::Read(read, _) = work { Some(read) } else { None }).collect()
}
