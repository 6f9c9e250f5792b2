//! A read of one key that the near cache holds. It needs none of what a `Read` keeps in order to ask Redis.

use std::sync::Arc;

use super::copies::max_age;
use super::query::Query;
use crate::config::NearMode;
use crate::metrics::Outcome;
use crate::near::{CachedEntry, Moment, Scope, Validation, ValidationRequest};
use crate::patterns::memoget;
use crate::resp::{Encode, Outbox, Protocol};

pub struct Hit {
    query: Query,
    copy: Arc<CachedEntry>,
}

impl Hit {
    /// `query` is of one key, and `copy` what the table holds for that, which may be out of date.
    pub fn new(query: Query, copy: Arc<CachedEntry>) -> Self {
        Self { query, copy }
    }

    pub fn copy(&self) -> &CachedEntry {
        &self.copy
    }

    /// None unless each copy answers its read. Each hit comes with its key. `last_write` is the connection's own.
    pub fn validate<'a>(
        scope: &Scope,
        generation: u64,
        last_write: Moment,
        hits: impl Iterator<Item = (&'a Self, &'a [u8])> + Clone,
    ) -> Option<Validation> {
        let now = Moment::now();
        hits.clone().for_each(|(hit, _)| hit.copy.prefetch());
        let has_uncovered =
            scope.cache.mode == NearMode::Coherent && hits.clone().any(|(_, key)| !scope.cache.covers(key));
        let mut request = ValidationRequest::new(max_age(scope, has_uncovered, last_write));
        let screening = scope.screening(now, generation);
        for (Self { query, copy }, key) in hits {
            let answers = query.is_answered_by(&copy.record.content) && (copy.fields.mtime || !query.needs_mtime());
            (screening.admits(copy).ok()? && answers).then_some(())?;
            request.cover(key, copy);
        }
        Some(request.send(now))
    }

    /// Once its validation holds. Also gives how many bytes the client was spared.
    #[inline]
    pub fn serve(
        &self,
        scope: &Arc<Scope>,
        key: &[u8],
        now: Moment,
        protocol: Protocol,
        out: &mut Outbox,
    ) -> (Outcome, usize) {
        if let Some(kind) = self.query.kind() {
            scope.note_hit(kind, key, &self.copy, now);
        }
        let outcome = match (&self.query, &self.copy.bulk_reply) {
            (Query::MemoGet(_), Some(bulk)) => memoget::reply_hit_with(|out| out.shared(bulk), protocol, out),
            (Query::MtGet { mtget, .. }, Some(bulk)) if !mtget.needs_mtime() => {
                out.shared(bulk);
                Outcome::Modified
            }
            (Query::Get, Some(bulk)) => {
                out.shared(bulk);
                Outcome::Hit
            }
            _ => return self.query.reply_for_key(&self.copy.record.content, protocol, out),
        };
        (outcome, 0)
    }
}
