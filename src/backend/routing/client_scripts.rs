//! Clients' scripts, on a Cluster that looks like one server.
//!
//! A client such as ioredis sends a script's text once, and its digest from then on, whichever shard the keys are in.
//! So larder keeps the text, and sends it in place of the digest the first time that a link carries that script.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use sha1::{Digest, Sha1};

use crate::backend::{Link, Pool};
use crate::resp::{Args, Encode, Frame};

const MOST_BYTES: u64 = 16 << 20;
/// What a script costs besides its text.
const OVERHEAD: u64 = 256;

/// A user, who has shown that it uses `EVAL` and not only `EVALSHA`, and a digest in lower case.
type Key = (Vec<u8>, Vec<u8>);

#[derive(Clone)]
pub struct ClientScript {
    /// Is new after `SCRIPT FLUSH`, so that no link takes it for one that it has carried.
    pub id: u64,
    text: Bytes,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, ClientScript> for BySize {
    fn weight(&self, (user, _): &Key, script: &ClientScript) -> u64 {
        (user.len() + script.text.len()) as u64 + OVERHEAD
    }
}

fn scripts() -> MutexGuard<'static, Cache<Key, ClientScript, BySize>> {
    static SCRIPTS: LazyLock<Mutex<Cache<Key, ClientScript, BySize>>> =
        LazyLock::new(|| Mutex::new(Cache::with_weighter(MOST_BYTES, BySize)));
    SCRIPTS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pool {
    /// Keeps up with any request of a client's. Gives the script that it names by digest, if the text is known.
    pub fn follow_scripts(&self, args: Args<'_>) -> Option<ClientScript> {
        if args.is(0, "EVAL") || args.is(0, "EVAL_RO") {
            let key = (self.identity.user().to_vec(), hex::encode(Sha1::digest(args.at(1))).into_bytes());
            let mut scripts = scripts();
            if scripts.get(&key).is_none() {
                scripts.insert(key, ClientScript { id: fastrand::u64(..), text: Bytes::copy_from_slice(args.at(1)) });
            }
        } else if args.is(0, "SCRIPT") && args.is(1, "FLUSH") {
            scripts().clear();
        } else if args.is(0, "EVALSHA") || args.is(0, "EVALSHA_RO") {
            return self.client_script(args.at(1));
        }
        None
    }

    pub fn client_script(&self, digest: &[u8]) -> Option<ClientScript> {
        scripts().get(&(self.identity.user().to_vec(), digest.to_ascii_lowercase())).cloned()
    }
}

impl ClientScript {
    /// `request`, which names this script by its digest, as it should be sent on `link`.
    pub fn request_for(&self, link: &Link, request: &Bytes) -> Bytes {
        if link.is_first_to_carry(&self.id.to_string()) { self.with_text(request) } else { request.clone() }
    }

    pub fn with_text(&self, request: &Bytes) -> Bytes {
        let words: Vec<Frame> = Frame(request.clone()).children().collect();
        let is_read_only = words.first().is_some_and(|name| name.text().eq_ignore_ascii_case(b"EVALSHA_RO"));
        let request = Frame::build(|out| {
            out.array(words.len());
            out.bulk(if is_read_only { b"EVAL_RO" } else { b"EVAL" });
            out.bulk(&self.text);
            words.iter().skip(2).for_each(|word| out.raw(&word.0));
        });
        request.0
    }
}
