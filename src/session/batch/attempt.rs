//! Sending the commands of a batch on one link as a `Plan` says, and handing out the replies.

use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::operation::{Operation, deliver_all, reads_of};
use super::requester::Requester;
use super::requests::{Rejection, Requests};
use crate::backend::{Link, PendingReply, Share};
use crate::read::{Ahead, Reading};
use crate::resp::Frame;
use crate::session::order::{Form, Plan, Sharing, Timing, Transport};
use crate::tenant::Tenant;

/// What an attempt must do without, mostly because an earlier one has shown that it does not work.
#[derive(Clone, Copy, Default)]
pub struct Fallback {
    no_transaction: bool,
    no_sharing: bool,
    /// The client has requests in flight, which a call that other clients have opened could pass.
    no_joining: bool,
}

impl Fallback {
    pub fn of_first_attempt(ahead: Ahead) -> Self {
        Self { no_joining: !matches!(ahead, Ahead::Nothing { .. }), ..Self::default() }
    }

    pub fn after(&mut self, rejection: Rejection) {
        self.no_sharing |= rejection == Rejection::OfCall;
        self.no_transaction |= rejection == Rejection::OfTransaction;
    }
}

/// How the commands that are not done would be sent, as they are now.
fn draft(requester: &Requester, operations: &mut Vec<&mut Operation>, fallback: Fallback) -> Plan {
    let Fallback { no_transaction, no_sharing, .. } = fallback;
    let transport = match () {
        () if requester.is_sharded() => Transport::Redirection,
        () if no_transaction || no_sharing || requester.tenant.lacks_transactions.get() => Transport::Pipelining,
        () => Transport::Transactions,
    };
    let form_of = |operation: &&mut Operation| match operation.form() {
        Form::Read(_) if no_sharing => Form::Read(Sharing::Own),
        Form::Call(_) if no_sharing => Form::Call(Sharing::Own),
        form => form,
    };
    operations.retain(|operation| !operation.is_done());
    Plan::new(&operations.iter().map(form_of).collect::<SmallVec<[_; 32]>>(), transport)
}

/// Plans the next attempt, and makes its calls ready.
pub fn plan(requester: &Requester, operations: &mut Vec<&mut Operation>, fallback: Fallback) -> Plan {
    loop {
        let plan = draft(requester, operations, fallback);
        let sent = if let Plan::Send { requests, .. } = &plan { requests.last().map_or(0, |last| last.end) } else { 0 };
        if operations[..sent].iter_mut().all(|operation| operation.prepare_call(requester)) {
            return plan;
        }
    }
}

/// How the first commands were sent, which are those that cannot be made again and the reads among them.
enum Sent {
    /// In a call for several clients.
    Shared(Share),
    Own(Requests),
}

impl Sent {
    fn pending_reply(&self) -> &Rc<PendingReply> {
        match self {
            Self::Shared(share) => share.pending_reply(),
            Self::Own(requests) => requests.pending_reply(),
        }
    }

    /// Once that is done: the replies of those of the `count` commands that ran, and why the rest did not.
    fn replies(&self, tenant: &Tenant, count: usize) -> (SmallVec<[Frame; 4]>, Option<Rejection>) {
        match self {
            Self::Own(requests) => requests.replies(tenant),
            Self::Shared(share) => match share.replies() {
                Ok(replies) => (replies.collect(), None),
                Err(error) => match Rejection::of(&error, share.had_company()) {
                    None => (std::iter::repeat_n(error, count).collect(), None),
                    rejection => (SmallVec::new(), rejection),
                },
            },
        }
    }
}

pub struct Attempt {
    link: Rc<Link>,
    sent: Option<Sent>,
    /// Where those commands end, and the reads behind them begin.
    end: usize,
    reading: Option<(Range<usize>, Reading)>,
}

impl Attempt {
    /// None if the first command must run alone.
    pub fn send(
        requester: &Requester,
        link: &Rc<Link>,
        operations: &mut Vec<&mut Operation>,
        fallback: Fallback,
    ) -> Option<Self> {
        let (sent, end, reads) = if let Some((share, reads)) = share(requester, link, operations, fallback) {
            (Some(Sent::Shared(share)), reads.start, reads)
        } else {
            let Plan::Send { requests, wrapping, reads } = plan(requester, operations, fallback) else { return None };
            let end = requests.last().map_or(0, |last| last.end);
            let send = || Sent::Own(Requests::send(requester, link, &operations[..end], requests, wrapping));
            ((end > 0).then(send), end, reads)
        };
        let mut reading = None;
        if !reads.is_empty() {
            let mut tail = reads_of(operations[reads.clone()].iter_mut().map(|operation| &mut **operation));
            let Requester { tenant, pool, .. } = requester;
            reading = Reading::start(tenant, pool, requester.behind_reads(), &mut tail).map(|it| (reads, it));
        }
        Some(Self { link: link.clone(), sent, end, reading })
    }

    /// `operations` are those that it was sent for. The ones that did not run stay pending.
    pub async fn finish(
        self,
        requester: &Requester,
        operations: &mut [&mut Operation],
        fallback: &mut Fallback,
    ) -> Timing {
        let (commands, mut timing) = (&mut operations[..self.end], Timing::AsSent);
        if let Some(sent) = self.sent {
            let (replies, rejection) = receive(requester, commands, sent).await;
            match rejection {
                Some(Rejection::LostScript) => self.link.forget_scripts(),
                Some(rejection) => fallback.after(rejection),
                None => {}
            }
            timing = deliver_all(requester, commands, replies).await;
        }
        // Otherwise those reads have passed something, and are made again.
        let is_in_order = timing == Timing::AsSent && commands.iter().all(|operation| operation.is_done());
        if let Some((reads, reading)) = self.reading.filter(|_| is_in_order) {
            let mut tail = reads_of(operations[reads].iter_mut().map(|operation| &mut **operation));
            Box::pin(reading.finish(&requester.tenant, &requester.pool, &mut tail)).await;
        }
        timing
    }
}

/// larder's own commands do not wait for a server that is silent, unless one of Redis's or a user's is among them.
async fn receive(
    requester: &Requester,
    commands: &[&mut Operation],
    sent: Sent,
) -> (SmallVec<[Frame; 4]>, Option<Rejection>) {
    let (tenant, count) = (&requester.tenant, commands.len());
    let is_own = |operation: &&mut Operation| {
        operation.task().is_some() || operation.call().is_some_and(|it| it.script().is_own())
    };
    let slots: &[u16] = if commands.iter().all(is_own) { &[0] } else { &[] };
    let Err(silence) = requester.pool.unless_silent(slots, sent.pending_reply().done()).await else {
        return sent.replies(tenant, count);
    };
    let (calls, late): (Vec<_>, _) =
        (commands.iter().map(|operation| operation.call().cloned()).collect(), tenant.clone());
    if calls.iter().flatten().any(|call| call.may_lease()) {
        tenant.give_up_late(async move {
            sent.pending_reply().done().await;
            calls
                .into_iter()
                .zip(sent.replies(&late, count).0)
                .filter_map(|(call, reply)| Some((call?, reply)))
                .collect()
        });
    }
    (std::iter::repeat_n(silence, count).collect(), None)
}

/// Joins the link's shared call, if one call is all that the plan asks for. Also gives the reads that are left.
fn share(
    requester: &Requester,
    link: &Link,
    operations: &mut Vec<&mut Operation>,
    fallback: Fallback,
) -> Option<(Share, Range<usize>)> {
    if fallback.no_sharing || fallback.no_joining || !link.is_open() {
        return None;
    }
    let Plan::Send { requests, reads, .. } = draft(requester, operations, fallback) else { return None };
    let [only] = &requests[..] else { return None };
    if !operations[only.clone()].iter_mut().all(|operation| operation.prepare_task(requester)) {
        return None;
    }
    let reads = if reads.is_empty() { only.end..only.end } else { reads };
    Some((link.share_call(operations[..reads.start].iter().filter_map(|operation| operation.task())), reads))
}
