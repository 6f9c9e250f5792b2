//! Judging the tags of entries that plain commands have read, by the ledger's copy.
//!
//! The ledger is read after the entries. An entry that is valid then was valid when it was read. One that is
//! not may have been, unless its invalidation was known beforehand, so it is read again.

use std::rc::Rc;

use super::parts::{Part, Read, Source, Stage};
use crate::backend::Pool;
use crate::backend::layout::LEDGER_SLOT;
use crate::stored::{CatchUp, CatchUpError, Content, Position, Record, Verdict};
use crate::tenant::Tenant;

/// The first only learns the epoch. A copy that is still behind after these leaves the batch to scripts.
const MOST_CATCH_UPS: usize = 4;

/// `known` is where the ledger's copy stood before the entries were read, and `sent` a catch-up that went behind them.
pub async fn judge_tags(
    tenant: &Tenant,
    pool: &Rc<Pool>,
    reads: &mut [&mut Read],
    known: Position,
    sent: Option<Rc<CatchUp>>,
) {
    if reads.iter().any(|read| has_tags(read)) {
        // While invalidations are owed, only a script comes after their repeat.
        let outcome = if tenant.owes_invalidations() {
            Err(CatchUpError::Unreadable)
        } else {
            pool.unless_silent(&[LEDGER_SLOT], catch_up(tenant, pool, sent))
                .await
                .unwrap_or(Err(CatchUpError::Unreadable))
        };
        reads.iter_mut().filter(|read| has_tags(read)).for_each(|read| judge(tenant, read, known, &outcome));
    }
}

fn has_tags(read: &Read) -> bool {
    let is_tagged = |part: &Part| matches!(&part.source, Source::Redis(record) if record.tagged.is_some());
    read.stage == Stage::Unread && read.parts.iter().any(is_tagged)
}

async fn catch_up(tenant: &Tenant, pool: &Rc<Pool>, mut sent: Option<Rc<CatchUp>>) -> Result<Position, CatchUpError> {
    for _ in 0..MOST_CATCH_UPS {
        let catch_up = match sent.take() {
            Some(sent) => sent,
            None => Box::pin(send_catch_up(tenant, pool)).await?,
        };
        match catch_up.outcome().await {
            Err(CatchUpError::Behind) => {}
            outcome => return outcome,
        }
    }
    Err(CatchUpError::Behind)
}

async fn send_catch_up(tenant: &Tenant, pool: &Rc<Pool>) -> Result<Rc<CatchUp>, CatchUpError> {
    let node = pool.router.owner(LEDGER_SLOT).await.map_err(|_| CatchUpError::Unreadable)?;
    // The script's way says what is wrong, or finds the slot's new owner.
    Ok(tenant.ledger.catch_up(&*pool.link(&node).await.map_err(|_| CatchUpError::Unreadable)?))
}

fn judge(tenant: &Tenant, read: &mut Read, known: Position, catch_up: &Result<Position, CatchUpError>) {
    let ledger = tenant.ledger.copy.read();
    if !catch_up.as_ref().is_ok_and(|position| ledger.continues(*position)) {
        return read.leave_to_script();
    }
    for part in &mut read.parts {
        let Source::Redis(record) = &mut part.source else { continue };
        match record.tagged.as_ref().map_or(Verdict::Valid, |tagged| ledger.judge(tagged)) {
            Verdict::Valid => {}
            Verdict::Invalidated(stamp) if ledger.knew(stamp, known) => **record = Record::default(),
            Verdict::Invalidated(_) if read.query.is_answered_by(&Content::Nothing) => part.source = Source::Unread,
            _ => part.source = Source::Script,
        }
    }
}
