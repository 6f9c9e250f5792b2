//! One load of a key: asking the origin, and storing its answer for as long as that may be kept.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinHandle;

use crate::config::KeyRule;
use crate::origin::flights::{Flights, Publisher, Subject};
use crate::origin::http::{Content, FetchError, Fetched, Validators};
use crate::origin::lifetimes::{self, KeyLife};
use crate::origin::{Leases, Loader, not_stored, origin_of, rule_state};
use crate::patterns::memo::{Grant, Look, Storing};
use crate::patterns::tags::Tags;
use crate::patterns::{Caller, Result};

/// The loads of the rules that [`may_not_keep`] their results.
pub static LEASED: Flights<Answer> = Flights::new();

pub fn may_not_keep(rule: &KeyRule) -> bool {
    rule.absent.is_zero() || rule.namespace.obeys_cache_control()
}

#[derive(Clone)]
pub enum Answer {
    Value(Bytes),
    Absent,
}

impl From<Answer> for Look {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Value(value) => Self::Hit(value),
            Answer::Absent => Self::Absent,
        }
    }
}

pub struct KeyLoad {
    loader: Rc<Loader>,
    caller: Caller,
    key: Bytes,
    rule: Arc<KeyRule>,
}

impl KeyLoad {
    pub fn new(loader: &Rc<Loader>, caller: &Caller, key: &[u8], rule: &Arc<KeyRule>) -> Self {
        let caller = Caller::background(caller.tenant.clone());
        Self { loader: loader.clone(), caller, key: Bytes::copy_from_slice(key), rule: rule.clone() }
    }

    /// The task gives None if the result was refused.
    pub fn start(self, grant: Grant, lease: Duration, stale: Option<Bytes>) -> JoinHandle<Result<Option<Answer>>> {
        let tokens = vec![grant.token.clone()];
        let leases = Leases { caller: self.caller.clone(), name: self.key.clone(), tokens, length: lease };
        let publisher = may_not_keep(&self.rule).then(|| LEASED.begin(Subject::key(&self.caller, &self.key), 0..0));
        let loader = self.loader.clone();
        let rule = self.rule.clone();
        loader.start(&rule.namespace, leases, async move { self.run(grant, stale, publisher).await })
    }

    pub async fn without_storing(self) -> std::result::Result<Answer, FetchError> {
        answer(&self.fetch(&Validators::default()).await?, None)
    }

    async fn run(
        &self,
        grant: Grant,
        stale: Option<Bytes>,
        mut publisher: Option<Publisher<Answer>>,
    ) -> std::result::Result<Option<Answer>, FetchError> {
        let fetched = self.fetch(&Validators::unpack(&grant.validators)).await?;
        let answer = answer(&fetched, stale)?;
        publisher.iter_mut().for_each(Publisher::close);
        if !self.store(&grant.token, &answer, &fetched).await.map_err(not_stored)? {
            return Ok(None);
        }
        publisher.inspect(|publisher| publisher.publish(answer.clone()));
        Ok(Some(answer))
    }

    async fn fetch(&self, known: &Validators) -> std::result::Result<Fetched, FetchError> {
        let namespace = &self.rule.namespace;
        let request = namespace.request(&self.key, None, None).map_err(FetchError::new)?;
        let fetch = self.loader.fetcher.value(&request, origin_of(namespace)?, &self.rule, known);
        self.loader.request(&self.caller, namespace, fetch, |fetched| rule_state::note_value(&self.rule, fetched)).await
    }

    /// Whether the token was accepted.
    async fn store(&self, token: &[u8], answer: &Answer, fetched: &Fetched) -> Result<bool> {
        let Self { caller, key, rule, .. } = self;
        let mut tags = Tags::default();
        fetched.validators.tags().for_each(|tag| tags.add(tag));
        let tags = tags.pack(caller, Some(&rule.namespace), key)?;
        let nothing = Storing { key, token, value: Bytes::new(), ttl: 0, stale: 0, tags };
        match (answer, lifetimes::of_key(rule, fetched)) {
            (Answer::Value(value), Some(KeyLife { ttl, stale })) => {
                Storing { value: value.clone(), ttl, stale, ..nothing }.loaded(caller, &fetched.validators.pack()).await
            }
            (Answer::Absent, Some(KeyLife { ttl, .. })) => Storing { ttl, ..nothing }.absent(caller).await,
            // An absence that lasts no time checks the token, drops any older value, and ends the lease.
            (_, None) => nothing.absent(caller).await,
        }
    }
}

fn answer(fetched: &Fetched, stale: Option<Bytes>) -> std::result::Result<Answer, FetchError> {
    match &fetched.content {
        Content::Value(body) => Ok(Answer::Value(body.clone())),
        Content::NotModified => {
            stale.map(Answer::Value).ok_or_else(|| FetchError::new("the origin answered 304 unasked"))
        }
        Content::Absent => Ok(Answer::Absent),
    }
}
