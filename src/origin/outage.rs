//! `when-backend-is-down = "load"`: asking the origin without a lease, and keeping nothing.

use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::flights::{Flights, Subject};
use super::http::FetchError;
use super::{Leases, Loader, NOT_STORED, load_failed};
use crate::backend::is_unavailable;
use crate::config::{Namespace, WhenBackendIsDown};
use crate::metrics::Counter;
use crate::patterns::{Caller, Result};
use crate::resp::Frame;

/// What a Redis that is there but cannot serve replies.
const NOT_SERVING: [&str; 3] = ["LOADING", "CLUSTERDOWN", "MASTERDOWN"];
/// Each failure is remembered in memory meanwhile.
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

/// Whether a read that ended in `error` may go to the origin instead. Only Redis could tell another user's rights.
pub fn may_bypass(caller: &Caller, rule: &Namespace, error: &Frame) -> bool {
    let cause = error.string();
    let cause = cause.split_once(NOT_STORED).map_or_else(|| error.clone(), |(_, cause)| Frame::from_error(cause));
    rule.origin.is_some()
        && rule.when_backend_is_down == Some(WhenBackendIsDown::Load)
        && (is_unavailable(&cause.0) || NOT_SERVING.iter().any(|code| cause.is_error_with(code)))
        && caller.tenant.identity().credentials == caller.tenant.services.router.backend.home().credentials
}

/// One read that bypasses the back end.
pub struct Bypass<'a> {
    pub loader: &'a Rc<Loader>,
    pub caller: &'a Caller,
    pub rule: &'a Namespace,
    pub subject: Subject,
    pub span: Range<i64>,
    pub deadline: Instant,
}

impl Bypass<'_> {
    /// Runs `fetch`, unless another caller already does. None if the wait ends first.
    pub async fn load<T: Clone>(
        self,
        flights: &'static Flights<Result<T>>,
        fetch: impl Future<Output = std::result::Result<T, FetchError>> + 'static,
    ) -> Result<Option<T>> {
        let name = self.subject.name.clone();
        let (flight, publisher) = flights.join_or_begin(self.subject, self.span);
        self.caller.recorder().add(Counter::LoadsAvoided, publisher.is_none().into());
        if let Some(mut publisher) = publisher {
            self.loader.start(self.rule, Leases::none(self.caller), async move {
                match fetch.await {
                    Ok(fetched) => {
                        publisher.close();
                        publisher.publish(Ok(fetched));
                    }
                    Err(error) => {
                        publisher.publish(Err(load_failed(&error)));
                        // Redis cannot hold the back-off, so the flight stays open for that long with its error.
                        if let Some(backoff) = error.backoff() {
                            tokio::task::spawn_local(async move {
                                tokio::time::sleep(backoff.min(LONGEST_BACKOFF)).await;
                                drop(publisher);
                            });
                        }
                    }
                }
                Ok(())
            });
        }
        self.caller.park(&name, self.deadline, flight.result()).await.flatten().transpose()
    }
}
