//! Sending the commands of a batch as a `Plan` says, and handing out the replies.

use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::Setting;
use super::operation::{Operation, reads_of, settle};
use super::requests::{Requests, Setback, hand_out};
use crate::backend::{Link, Share};
use crate::read::{Reading, Recency};
use crate::session::order::{Form, Means, Plan, Sharing, Timing};

/// What an attempt must do without, mostly because an earlier one has shown that it does not work.
#[derive(Clone, Copy, Default)]
pub struct Care {
    /// Redis refused the transaction as a whole, for one of its commands.
    no_transaction: bool,
    /// Redis refused a shared call as a whole, for one of its keys.
    no_sharing: bool,
    /// The client has requests in flight, which a call that other clients have opened could pass.
    no_joining: bool,
}

impl Care {
    pub fn of_first_attempt(recency: Recency) -> Self {
        Self { no_joining: !matches!(recency, Recency::Settled { .. }), ..Self::default() }
    }

    pub fn heed(&mut self, setback: Setback) {
        self.no_sharing |= setback == Setback::RefusedCall;
        self.no_transaction |= setback == Setback::RefusedTransaction;
    }
}

/// How the commands that are not done would be sent, as they are now.
fn draft(setting: &Setting, operations: &mut Vec<&mut Operation>, care: Care) -> Plan {
    let means = match () {
        () if setting.is_sharded() => Means::Redirection,
        () if care.no_transaction || care.no_sharing || setting.tenant.lacks_transactions.get() => Means::Pipelining,
        () => Means::Transactions,
    };
    let form_of = |operation: &&mut Operation| match operation.form() {
        Form::Read(_) if care.no_sharing => Form::Read(Sharing::Own),
        Form::Call(_) if care.no_sharing => Form::Call(Sharing::Own),
        form => form,
    };
    operations.retain(|operation| !operation.is_done());
    Plan::new(&operations.iter().map(form_of).collect::<SmallVec<[_; 32]>>(), means)
}

/// Plans the next attempt, and makes its calls ready.
pub fn plan(setting: &Setting, operations: &mut Vec<&mut Operation>, care: Care) -> Plan {
    loop {
        let plan = draft(setting, operations, care);
        let sent = if let Plan::Send { requests, .. } = &plan { requests.last().map_or(0, |last| last.end) } else { 0 };
        let changed = operations[..sent].iter_mut().map(|operation| operation.prepare_call(setting));
        if changed.filter(|is_unchanged| !is_unchanged).count() == 0 {
            return plan;
        }
    }
}

/// How the first commands were sent, which are those that cannot be made again and the reads among them.
enum Ordered {
    None,
    /// In a call for several clients.
    Shared(Share),
    Own(Requests),
}

/// What has been sent on one link.
pub struct Attempt {
    link: Rc<Link>,
    ordered: Ordered,
    /// Where the ordered commands end, and the reads behind them begin.
    end: usize,
    reading: Option<(Range<usize>, Reading)>,
}

impl Attempt {
    /// None if the first command must run alone.
    pub fn send(setting: &Setting, link: &Rc<Link>, operations: &mut Vec<&mut Operation>, care: Care) -> Option<Self> {
        let (ordered, end, reads) = if let Some((share, reads)) = share(setting, link, operations, care) {
            (Ordered::Shared(share), reads.start, reads)
        } else {
            let Plan::Send { requests, wrapping, reads } = plan(setting, operations, care) else { return None };
            match requests.last().map(|last| last.end) {
                Some(end) => {
                    (Ordered::Own(Requests::send(setting, link, &operations[..end], requests, wrapping)), end, reads)
                }
                None => (Ordered::None, 0, reads),
            }
        };
        let mut reading = None;
        if !reads.is_empty() {
            let mut tail = reads_of(operations[reads.clone()].iter_mut().map(|operation| &mut **operation));
            reading = Reading::start(&setting.tenant, &setting.pool, setting.recency, &mut tail).map(|it| (reads, it));
        }
        Some(Self { link: link.clone(), ordered, end, reading })
    }

    /// `operations` are those that it was sent for. The ones that did not run stay pending.
    pub async fn finish(self, setting: &Setting, operations: &mut [&mut Operation], care: &mut Care) -> Timing {
        let commands = &mut operations[..self.end];
        let outcome = match &self.ordered {
            Ordered::None => Ok(()),
            Ordered::Shared(share) => hand_out_share(setting, commands, share).await,
            Ordered::Own(own) => own.hand_out(setting, commands).await,
        };
        match outcome {
            Ok(()) => {}
            Err(Setback::LostScript) => self.link.forget_scripts(),
            Err(refusal) => care.heed(refusal),
        }
        let timing = settle(commands).await;
        if let Some((reads, reading)) = self.reading.filter(|_| outcome.is_ok()) {
            let mut tail = reads_of(operations[reads].iter_mut().map(|operation| &mut **operation));
            reading.finish(&setting.tenant, &setting.pool, &mut tail).await;
        }
        timing
    }
}

/// Joins the link's shared call, if one call is all that the plan asks for. Also gives the reads that are left.
fn share(
    setting: &Setting,
    link: &Link,
    operations: &mut Vec<&mut Operation>,
    care: Care,
) -> Option<(Share, Range<usize>)> {
    if care.no_sharing || care.no_joining || !link.is_open() {
        return None;
    }
    let Plan::Send { requests, reads, .. } = draft(setting, operations, care) else { return None };
    let [only] = &requests[..] else { return None };
    if !operations[only.clone()].iter_mut().all(|operation| operation.prepare_task(setting)) {
        return None;
    }
    let reads = if reads.is_empty() { only.end..only.end } else { reads };
    Some((link.share_call(operations[..reads.start].iter().filter_map(|operation| operation.task())), reads))
}

async fn hand_out_share(setting: &Setting, commands: &mut [&mut Operation], share: &Share) -> Result<(), Setback> {
    match share.replies().await {
        Ok(replies) => commands.iter_mut().zip(replies).for_each(|(operation, own)| operation.deliver(setting, own)),
        Err(error) => {
            Setback::check(&error, share.had_company())?;
            hand_out(setting, commands, &error);
        }
    }
    Ok(())
}
