//! Having the server check a client's password.

use std::rc::Rc;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::backend::connecting::connection::timed_out;
use crate::backend::{Pool, unavailable};
use crate::resp::Frame;

/// Of the whole process, beside each thread's shared one.
static EXTRA_CONNECTIONS: Semaphore = Semaphore::const_new(16);

impl Pool {
    /// Sends `AUTH` on a link with nothing else in flight. Since 7.2, Redis sends no reply to one that fails while
    /// an earlier reply is unsent, so in a pipeline a wrong password would get the next one's `OK`.
    pub async fn try_password(self: &Rc<Self>, request: &Bytes) -> Result<Frame, Frame> {
        let shared = self.any_link().await?;
        if shared.is_idle() {
            return Ok(shared.ask(request).await);
        }
        let limit = self.router.backend.timeout;
        let turn = timeout(limit, EXTRA_CONNECTIONS.acquire()).await;
        let _turn = turn.map_err(|_| unavailable(&shared.node, timed_out(limit)))?;
        let link = self.borrow(&shared.node).await?;
        let reply = link.ask(request).await;
        self.give_back(link);
        Ok(reply)
    }
}
