//! The thread that follows Postgres. It has its own, so that a large transaction holds up no client.

use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::{oneshot, watch};

use super::proxy::Proxy;
use super::worker::run_thread;
use crate::backend::Router;
use crate::follow;
use crate::tenant::Services;

/// The thread stops once `stop` has no sender, and the receiver then hears when it has finished.
pub fn start(proxy: Arc<Proxy>, stop: watch::Receiver<()>) -> io::Result<Option<oneshot::Receiver<()>>> {
    if proxy.settings.follow.is_empty() {
        return Ok(None);
    }
    let (finished, ending) = oneshot::channel();
    run_thread("follow".into(), async move || {
        let router = Router::start(proxy.backend.clone(), proxy.metrics.recorder());
        let services = Services::new(router, proxy.state.clone(), proxy.settings.limits);
        let followers = proxy.settings.follow.iter().zip(&proxy.following).map(|(settings, status)| {
            let mut stop = stop.clone();
            follow::run(&services, settings, status, async move { stop.changed().await })
        });
        join_all(followers).await;
        let _ = finished.send(());
    })?;
    Ok(Some(ending))
}
