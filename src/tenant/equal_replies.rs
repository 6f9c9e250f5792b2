//! One copy of a large reply, for all the waiters that get it.
//!
//! They are woken together, so each would otherwise hold its own until its client has read it.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use foldhash::HashMap;

use crate::resp::Outbox;

/// An outbox copies anything smaller.
const SMALLEST_SHARED: usize = 16 * 1024;
/// How much of each end of a reply is hashed, to find the one to compare it with.
const SAMPLE: usize = 512;

struct Owner(Arc<Bytes>);

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The replies that some client has yet to be sent.
#[derive(Default)]
pub struct EqualReplies(RefCell<HashMap<u64, Weak<Bytes>>>);

impl EqualReplies {
    pub fn share(&self, reply: Outbox) -> Outbox {
        let len = reply.len();
        if len < SMALLEST_SHARED {
            return reply;
        }
        let bytes = reply.into_bytes();
        let mut unsent = self.0.borrow_mut();
        let sample = unsent.hasher().hash_one((len, &bytes[..SAMPLE], &bytes[len - SAMPLE..]));
        let equal = unsent.get(&sample).and_then(Weak::upgrade).filter(|known| **known == bytes);
        let shared = equal.unwrap_or_else(|| {
            if unsent.len() == unsent.capacity() {
                unsent.retain(|_, reply| reply.strong_count() > 0);
            }
            let first = Arc::new(bytes);
            unsent.insert(sample, Arc::downgrade(&first));
            first
        });
        Bytes::from_owner(Owner(shared)).into()
    }
}
