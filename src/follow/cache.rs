//! All that following asks of Redis: invalidations, the turn to read, and the checkpoint.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::catalog::Outline;
use super::error::{Error, Result};
use super::postgres::Lsn;
use super::status::{Report, Status};
use super::tags::Tags;
use crate::backend::{Call, Identity, Ledger, layout, script};
use crate::config::Follow;
use crate::leasing::outage::end_grace_of_tags;
use crate::patterns::invalidate::{Effect, Invalidation};
use crate::patterns::{OneCall, millis};
use crate::resp::{Frame, Protocol, command};
use crate::tenant::{Services, Tenant};

/// A turn that is not renewed passes to another proxy after this long.
pub const TURN: Duration = Duration::from_secs(5);
const CHECKPOINT_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Redis serves nobody else during a call.
const TAGS_IN_A_CALL: usize = 500;

/// Says that this Redis has had the invalidations of every commit before `position`. It is written before that position
/// is confirmed, so a slot that is further on has been replaced, or read for another cache.
#[derive(Deserialize, Serialize)]
pub struct Checkpoint {
    pub history: String,
    pub position: Lsn,
    pub outline: Outline,
}

pub struct Cache<'a> {
    tenant: Rc<Tenant>,
    status: &'a Status,
    /// This proxy's.
    name: String,
    turn_key: String,
    checkpoint_key: String,
}

impl<'a> Cache<'a> {
    pub fn new(services: &Rc<Services>, follow: &Follow, status: &'a Status) -> Self {
        let home = services.router.backend.home();
        let identity = Identity { database: follow.redis_database.unwrap_or(home.database), ..home };
        let source = hex::encode(&Sha256::digest(format!("{} {}", follow.server, follow.slot))[..8]);
        Self {
            tenant: services.tenant(identity),
            status,
            name: fastrand::u64(..).to_string(),
            turn_key: format!("larder:follow:{{{source}}}:turn"),
            checkpoint_key: format!("larder:follow:{{{source}}}:checkpoint"),
        }
    }

    /// Returns once Redis has them.
    pub async fn apply(&self, ended: &Tags) -> Result<()> {
        if ended.everything.is_some() {
            return self.invalidate(Effect::Everything, &[]).await;
        }
        for (effect, tags) in [(Effect::Invalidate, &ended.invalidated), (Effect::Outdate, &ended.outdated)] {
            for some in Vec::from_iter(tags.iter().map(Vec::as_slice)).chunks(TAGS_IN_A_CALL) {
                self.invalidate(effect, some).await?;
            }
        }
        Ok(())
    }

    async fn invalidate(&self, effect: Effect, tags: &[&[u8]]) -> Result<()> {
        let invalidation = Invalidation::new(effect, tags.iter().copied(), self.tenant.services.ledger_bound());
        let reply = self.tenant.run(Protocol::Resp2, invalidation.call().into()).await;
        end_grace_of_tags(&self.tenant, &invalidation).await;
        Ok(reply.ok().map(drop)?)
    }

    /// Takes or renews the turn. If another proxy has it, gives that one's report.
    pub async fn claim_turn(&self) -> Result<Option<Report>> {
        let reply = self.run_script(TURN, None).await?;
        Ok((!reply.is_null()).then(|| serde_json::from_slice(reply.text()).unwrap_or_default()))
    }

    pub async fn give_up_turn(&self) -> Result<()> {
        self.run_script(Duration::ZERO, None).await.map(drop)
    }

    pub async fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        let (key, pool) = (self.checkpoint_key.as_bytes(), self.tenant.pool(Protocol::Resp2));
        let reply = pool.ask(layout::slot_of(key), &command(&[b"GET", key])).await.ok()?;
        Ok(serde_json::from_slice(reply.text()).ok())
    }

    pub async fn save(&self, checkpoint: &Checkpoint) -> Result<()> {
        self.write_checkpoint(&serde_json::to_string(checkpoint).map_err(Error::new)?).await
    }

    /// Ends every tagged entry and makes the next reader start afresh, unless that has been done.
    pub async fn start_over(&self, reason: &str) -> Result<()> {
        if self.checkpoint().await?.is_some() {
            self.apply(&Tags::everything(reason)).await?;
            tracing::warn!("ended every tagged entry: {reason}");
            self.write_checkpoint("").await?;
        }
        Ok(())
    }

    async fn write_checkpoint(&self, text: &str) -> Result<()> {
        let reply = self.run_script(TURN, Some(text)).await?;
        reply.is_null().then_some(()).ok_or_else(|| Error::new("another proxy has taken over"))
    }

    async fn run_script(&self, span: Duration, checkpoint: Option<&str>) -> Result<Frame> {
        let report = serde_json::to_string(&self.status.report()).map_err(Error::new)?;
        let mut call = Call::on(script!("follow"), self.turn_key.as_bytes(), &[], Ledger::Unused);
        call.key(self.checkpoint_key.as_bytes());
        call.text("reader", &self.name).text("report", report).number("span", millis(span));
        call.text("checkpoint", checkpoint.unwrap_or_default());
        call.number("kept", checkpoint.map_or(0, |_| millis(CHECKPOINT_LIFE)));
        Ok(self.tenant.run(Protocol::Resp2, call.into()).await.ok()?)
    }
}
