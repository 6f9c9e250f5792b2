//! One command of a batch.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use smallvec::SmallVec;

use super::Setting;
use crate::backend::{Call, Task};
use crate::command::{Command, Handling, Tally};
use crate::metrics::Counter;
use crate::patterns::upkeep::Placement;
use crate::patterns::{Answer, Deferred, Delivery, Follower, WaitOptions};
use crate::read::{Query, Read, Stage};
use crate::resp::{Encode, Frame, Outbox, Request};
use crate::session::cluster::Scatter;
use crate::session::coherence::Change;
use crate::session::job::Running;
use crate::session::order::{Form, Sharing, Timing};

enum Work {
    /// Redis's own reads have no tally.
    Read(Read, Option<Tally>),
    /// One of larder's commands that only its pattern can run.
    Own(Request),
    /// One of Redis's commands that may change something, with its reply once that has come.
    Write(Request, Option<Frame>),
}

/// A command that has been handed to its pattern, or on a Cluster to the forwarding path.
struct Begun {
    running: Running,
    /// Present until its first call has been answered.
    deferred: Option<Rc<Deferred>>,
}

/// The part that a `MEMOGET` has in `NewLoads`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LoadRole {
    Undecided,
    First,
    Later,
}

pub struct Operation {
    command: Command,
    /// As in `Read`.
    pub slot: Option<u16>,
    pub change: Change,
    work: Work,
    call: Option<Rc<Call>>,
    begun: Option<Box<Begun>>,
    load_role: LoadRole,
}

impl Operation {
    /// `query` is given for a command that reads, and `tally` too if the near cache could answer it.
    pub fn new(
        command: Command,
        request: Request,
        query: Option<(Query, Option<Tally>)>,
        slot: Option<u16>,
        change: Change,
    ) -> Self {
        let work = match (query, command.handling) {
            (Some((query, tally)), _) => Work::Read(Read::new(request, query, slot), tally),
            (None, Handling::Own(_) | Handling::Custom(_)) => Work::Own(request),
            (None, _) => Work::Write(request, None),
        };
        Self { command, slot, change, work, call: None, begun: None, load_role: LoadRole::Undecided }
    }

    pub fn request(&self) -> &Request {
        match &self.work {
            Work::Read(Read { request, .. }, _) | Work::Own(request) | Work::Write(request, _) => request,
        }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.work, Work::Read(..))
    }

    pub fn is_lookup(&self) -> bool {
        matches!(&self.work, Work::Read(read, _) if read.query.is_forwardable())
    }

    pub fn is_cacheable(&self) -> bool {
        matches!(self.work, Work::Read(_, Some(_)))
    }

    pub fn is_near_hit(&self) -> bool {
        matches!(&self.work, Work::Read(read, _) if read.is_from_copies())
    }

    pub fn is_done(&self) -> bool {
        match (&self.begun, &self.work) {
            (Some(begun), _) => begun.running.job.is_settled(),
            (None, Work::Read(read, _)) => read.is_done(),
            (None, Work::Own(_)) => false,
            (None, Work::Write(_, reply)) => reply.is_some(),
        }
    }

    pub(super) fn form(&self) -> Form {
        let sharing_of = |call: &Call| if call.operation().is_some() { Sharing::Shared } else { Sharing::Own };
        match (&self.begun, &self.work) {
            (Some(_), _) | (_, Work::Own(_)) => {
                self.call.as_deref().map_or(Form::Alone, |call| Form::Call(sharing_of(call)))
            }
            (None, Work::Write(..)) => Form::Write,
            (None, Work::Read(read, _)) => {
                let sharing = if matches!(read.query, Query::Buckets(_) | Query::MemoMany(_)) {
                    Sharing::Own
                } else {
                    Sharing::Shared
                };
                match (read.stage == Stage::Unread, read.query.is_forwardable()) {
                    (true, true) => Form::Lookup,
                    (true, false) => Form::Read(sharing),
                    (false, true) => Form::Alone,
                    (false, false) => Form::Call(sharing),
                }
            }
        }
    }

    /// Has a pattern check its arguments and make its first call.
    pub(super) fn prepare(&mut self, setting: &Setting) {
        if let Work::Own(_) = self.work {
            self.begin(setting);
        }
    }

    /// Makes ready the call of a read that goes as one. False if the command has changed its form by that.
    pub(super) fn prepare_call(&mut self, setting: &Setting) -> bool {
        if let Work::Read(read, _) = &self.work
            && !read.query.is_forwardable()
            && self.call.is_none()
            && self.begun.is_none()
        {
            self.call = setting.book.first_call(read);
            if self.call.is_none() {
                self.begin(setting);
                return false;
            }
        }
        true
    }

    /// Makes ready what it would add to a shared call. False if it cannot be part of one.
    pub(super) fn prepare_task(&mut self, setting: &Setting) -> bool {
        self.wanted_key().is_some() || self.form().is_shared() && self.prepare_call(setting) && self.task().is_some()
    }

    pub(super) fn task(&self) -> Option<Task<'_>> {
        let of_call = || self.call.as_ref().and_then(|call| Some(Task::Call(call.operation()?, call)));
        self.wanted_key().map(Task::Read).or_else(of_call)
    }

    /// The key of an `MTGET` that needs no mtime, and so no call of its own.
    fn wanted_key(&self) -> Option<&[u8]> {
        let Work::Read(Read { query: Query::Modified { since, .. }, request, .. }, _) = &self.work else { return None };
        (!since.needs_mtime() && self.begun.is_none()).then(|| request.args().at(1))
    }

    /// For a `MEMOGET` that has found no value: the load that another client has just begun, if it may wait for that.
    pub(super) fn follow_new_load(&mut self, setting: &Setting) -> Option<Follower> {
        let Work::Read(Read { query: Query::Memo, stage: Stage::NeedsScript, request, .. }, _) = &self.work else {
            return None;
        };
        if self.load_role != LoadRole::Undecided || self.begun.is_some() {
            return None;
        }
        let Setting { client, tenant, .. } = setting;
        let follower =
            tenant.services.new_loads.follow(tenant.identity().database, request.args().at(1), Instant::now());
        self.load_role = if follower.is_some() { LoadRole::Later } else { LoadRole::First };
        let wait = WaitOptions::read(request.args().skip(2)).ok()?.wait(None);
        // The load may be this connection's own, whose store would be stuck behind the wait.
        follower.filter(|_| wait >= Follower::LONGEST_WAIT && !client.must_not_wait.get() && !client.leases.any())
    }

    /// None for one of Redis's own commands.
    pub(super) fn call(&self) -> Option<&Call> {
        self.call.as_deref()
    }

    /// Writes one of Redis's own commands.
    pub(super) fn write_forwarded(&self, setting: &Setting, out: &mut Outbox) -> Placement {
        let request = self.request();
        let Some(upkeep) = self.command.upkeep(request.args(), || setting.tenant.clone()) else {
            out.shared(request.raw());
            return Placement::ALONE;
        };
        upkeep.write_around(out, |out| out.shared(request.raw()))
    }

    /// Gives it the reply to its call or request.
    pub(super) fn deliver(&mut self, setting: &Setting, reply: Frame) {
        self.call = None;
        if self.load_role == LoadRole::First && !matches!(Answer::new(reply.clone()).status(), b"miss" | b"needs") {
            setting.tenant.end_new_load(self.request().args().at(1), reply.kind() == b'$');
        }
        match &mut self.work {
            _ if self.begun.is_some() => {}
            Work::Write(_, place) => return *place = Some(reply),
            Work::Read(read, _) if read.query.is_forwardable() => return read.stage = Stage::Answered(reply),
            Work::Read(read, _) => {
                if read.complete_with(&reply, &setting.tenant.guesses) {
                    return;
                }
                // The pattern makes the same call, and takes this reply for it.
                self.begin(setting);
            }
            Work::Own(_) => {}
        }
        self.call = None;
        if let Some(deferred) = self.begun.as_mut().and_then(|begun| begun.deferred.take()) {
            deferred.reply.deliver(reply.0, true);
        }
    }

    /// Hands one of larder's reads that could not reach the back end to its pattern, whose rule may load it anyway.
    pub(super) fn pass_on_outage(&mut self, setting: &Setting) -> bool {
        let Work::Read(Read { stage: Stage::Answered(error), query, .. }, _) = &self.work else { return false };
        let is_passed_on = !query.is_forwardable() && self.begun.is_none();
        if is_passed_on {
            self.deliver(setting, error.clone());
        }
        is_passed_on
    }

    /// Lets it do its own sending, and waits until it has settled.
    pub(super) async fn run_alone(&mut self, setting: &Setting) {
        if self.begun.is_none() {
            let mut scatter = Box::<Scatter>::default();
            scatter.add(&setting.client, &self.command, self.request());
            self.begun =
                Some(Box::new(Begun { running: Running::new(scatter.run(setting.client.clone())), deferred: None }));
        }
        settle(&mut [self]).await;
    }

    fn begin(&mut self, setting: &Setting) {
        let deferred = Rc::<Deferred>::default();
        let delivery = Delivery::Batched(deferred.clone());
        let mut running =
            Running::own(&setting.client, &setting.book, self.command.handling, self.request().clone(), delivery);
        running.advance(&mut Context::from_waker(Waker::noop()));
        self.call = deferred.call.take();
        if self.call.is_none() {
            // It began with something other than a call, so its calls go as it makes them.
            deferred.reply.deliver(Bytes::new(), true);
        }
        let deferred = self.call.is_some().then_some(deferred);
        self.begun = Some(Box::new(Begun { running, deferred }));
    }

    /// Writes its reply, or gives the job that will have it.
    pub(super) fn reply(&mut self, setting: &Setting, out: &mut Outbox) -> Option<Running> {
        match (self.begun.take(), &mut self.work) {
            (Some(begun), _) => match begun.running.job.reply.take() {
                Some(reply) => out.append(reply),
                None => return Some(begun.running),
            },
            (None, Work::Read(read, tally)) => {
                let recorder = &setting.pool.router.recorder;
                let (outcome, spared) = read.reply(setting.client.protocol(), out);
                if let Some(tally) = *tally {
                    setting.book.count(read, tally, outcome, recorder);
                    recorder.add(Counter::BytesSaved, spared as u64);
                }
            }
            (None, Work::Write(_, reply)) => out.shared(&reply.take().unwrap_or_default().0),
            (None, Work::Own(_)) => {}
        }
        None
    }
}

/// Lets the commands that have had their replies go on, until each has finished or begun to wait.
pub async fn settle(operations: &mut [&mut Operation]) -> Timing {
    let mut timing = Timing::AsSent;
    poll_fn(|cx| {
        let begun = operations.iter_mut().filter_map(|operation| operation.begun.as_deref_mut());
        let going = begun.filter(|begun| begun.deferred.is_none() && !begun.running.job.is_settled());
        if going.map(|begun| begun.running.advance(cx)).filter(|is_settled| !is_settled).count() == 0 {
            return Poll::Ready(());
        }
        timing = Timing::Late;
        Poll::Pending
    })
    .await;
    timing
}

pub fn pending<'a>(operations: impl IntoIterator<Item = &'a mut Operation>) -> Vec<&'a mut Operation> {
    operations.into_iter().filter(|operation| !operation.is_done()).collect()
}

pub fn reads_of<'a>(operations: impl IntoIterator<Item = &'a mut Operation>) -> SmallVec<[&'a mut Read; 16]> {
    let works = operations.into_iter().map(|operation| &mut operation.work);
    works.filter_map(|work| if let Work::Read(read, _) = work { Some(read) } else { None }).collect()
}
