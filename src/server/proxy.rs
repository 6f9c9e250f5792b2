//! What all threads share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use tokio::sync::watch;

use crate::backend::Backend;
use crate::config::{Rules, Settings};
use crate::follow;
use crate::metrics::Metrics;
use crate::origin::warm::Statuses;
use crate::session::registry::{Registry, Signal};
use crate::tenant::ProcessState;

pub struct Proxy {
    /// As they were at the start. What a reload replaces has its own field.
    pub settings: Arc<Settings>,
    pub rules: watch::Sender<Arc<Rules>>,
    pub tls: ArcSwapOption<rustls::ServerConfig>,
    pub backend: Arc<Backend>,
    pub metrics: Arc<Metrics>,
    pub state: Arc<ProcessState>,
    pub clients: Arc<Registry>,
    pub warm_jobs: Statuses,
    /// One for each `[[follow]]`.
    pub following: Vec<follow::Status>,
    pub started: Instant,
    draining: AtomicBool,
}

impl Proxy {
    pub fn new(settings: Settings, max_clients: usize) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            rules: watch::Sender::new(settings.rules.clone()),
            tls: ArcSwapOption::new(settings.client_tls.clone()),
            backend: Backend::new(&settings)?,
            metrics: Metrics::new(settings.metrics, settings.hot_keys),
            state: ProcessState::new(&settings),
            clients: Arc::new(Registry::new(max_clients)),
            warm_jobs: Statuses::default(),
            following: settings.follow.iter().map(follow::Status::new).collect(),
            started: Instant::now(),
            draining: AtomicBool::new(false),
            settings: Arc::new(settings),
        }))
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Acquire)
    }

    /// No client may be accepted after this.
    pub fn drain(&self) {
        self.draining.store(true, Ordering::Release);
        self.clients.all().iter().for_each(|client| client.signal(Signal::Drain));
    }

    pub fn reload(&self, settings: Settings) {
        self.rules.send_replace(settings.rules);
        self.backend.renew_tls(settings.backend_tls);
        if settings.client_tls.is_some() {
            self.tls.store(settings.client_tls);
        }
    }
}
