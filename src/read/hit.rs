//! A read of one key that the near cache holds. It needs none of what a `Read` keeps in order to ask Redis.

use std::sync::Arc;

use super::copies::trust;
use super::query::Query;
use crate::config::NearMode;
use crate::metrics::Outcome;
use crate::near::{Copy, Lookup, Moment, Proof, ProofRequest, Scope};
use crate::resp::{Outbox, Protocol};

pub struct Hit {
    query: Query,
    copy: Arc<Copy>,
}

impl Hit {
    /// `query` is of one key. The copy may be out of date.
    #[inline]
    pub fn find(lookup: &Lookup<'_>, query: Query, key: &[u8]) -> Option<Self> {
        let copy = lookup.find(query.kind()?, key)?.clone();
        Some(Self { query, copy })
    }

    pub fn copy(&self) -> &Copy {
        &self.copy
    }

    /// None unless each copy answers its read. Each hit comes with its key. `last_write` is the connection's own.
    pub fn ask_for_proof<'a>(
        scope: &Scope,
        generation: u64,
        last_write: Moment,
        hits: impl Iterator<Item = (&'a Self, &'a [u8])> + Clone,
    ) -> Option<Proof> {
        let now = Moment::now();
        hits.clone().for_each(|(hit, _)| hit.copy.prefetch());
        let has_uncovered =
            scope.cache.mode == NearMode::Coherent && hits.clone().any(|(_, key)| !scope.cache.covers(key));
        let mut request = ProofRequest::new(trust(scope, has_uncovered, last_write));
        let vetting = scope.vetting(now, generation);
        for (Self { query, copy }, key) in hits {
            let answers = query.is_answered_by(&copy.record.content) && (copy.detail.mtime || !query.needs_mtime());
            (vetting.vet(copy).ok()? && answers).then_some(())?;
            request.cover(key, copy);
        }
        Some(request.send(now))
    }

    /// Once its proof holds. Also gives how many bytes the client was spared.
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
        self.query.reply_for_key(&self.copy.record.content, protocol, out)
    }
}
