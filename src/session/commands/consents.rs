//! Letting a client library set up a new connection during an outage, so that it can reach the proxy's own leases.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use bytes::Bytes;
use quick_cache::sync::Cache;

use crate::backend::is_outage;
use crate::resp::Frame;
use crate::session::Reply;
use crate::session::client::Client;

const MOST_CONSENTS: usize = 1024;

/// The back end's last reply to each request that it has accepted, by a hash of that request and its user.
static CONSENTS: LazyLock<(RandomState, Cache<u64, Frame>)> =
    LazyLock::new(|| (RandomState::new(), Cache::new(MOST_CONSENTS)));

/// Gives what `asking` gets for `request`. In an outage, the back end's last consent to it stands.
pub async fn ask_or_recall(client: &Client, request: &[u8], asking: impl Future<Output = Reply>) -> Reply {
    let (hasher, consents) = &*CONSENTS;
    let name = hasher.hash_one((&client.tenant().identity().credentials, request));
    let (known, pool) = (consents.get(&name), client.pool());
    let slots: &[u16] = if known.is_some() { &[0] } else { &[] };
    let reply = pool.unless_silent(slots, asking).await.flatten();
    match &reply {
        Ok(consent) if known.as_ref() != Some(consent) => {
            consents.insert(name, Frame(Bytes::copy_from_slice(&consent.0)))
        }
        Ok(_) => {}
        Err(error) if is_outage(error) => return known.inspect(|_| client.end_pipeline_refusal()).map_or(reply, Ok),
        Err(_) => _ = consents.remove(&name),
    }
    reply
}
