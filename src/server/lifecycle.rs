//! The main thread: starting, reloading on SIGHUP, and draining.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_local;

use super::inspect::Inspector;
use super::listeners::{Doorman, Listener, bind_tcp};
use super::proxy::Proxy;
use super::{following, password_files, worker};
use crate::admin;
use crate::backend::Router;
use crate::command::is_reserved;
use crate::config::{self, Invocation, Settings, Target};

/// Files that are not clients': listeners, shared back-end connections, origins.
const OTHER_FILES: u64 = 32;
const OTHER_FILES_PER_THREAD: u64 = 16;

pub async fn serve(settings: Settings) -> io::Result<()> {
    let mut stop = Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]);
    let hangup = signal(SignalKind::hangup())?;
    // First, so that whoever finds a client port open finds this one open too.
    let mut admin_listener = None;
    if let Some(address) = &settings.admin_listen {
        let refused = |error| io::Error::other(format!("cannot listen on {address} (admin-listen): {error}"));
        admin_listener = Some(bind_tcp(address).await.map_err(refused)?);
    }
    let mut listeners = Vec::new();
    for listen in &settings.listen {
        listeners.push(Listener::bind(listen, settings.socket_mode).await?);
    }

    config::init_logging(&settings);
    announce(&settings, &listeners)?;
    let max_clients = clients_allowed(&settings);
    let proxy = Proxy::new(settings, max_clients)?;
    let workers = (0..proxy.settings.threads).map(|number| worker::start(proxy.clone(), number));
    let (workers, mut endings): (Vec<_>, Vec<_>) = workers.collect::<io::Result<_>>()?;
    let keep_following = watch::Sender::new(());
    endings.extend(following::start(proxy.clone(), keep_following.subscribe())?);

    let router = Router::start(proxy.backend.clone(), proxy.metrics.recorder());
    spawn_local(proxy.backend.clone().watch());
    password_files::follow(&proxy.settings.password_files)?;
    spawn_local(reload_on(hangup, proxy.clone()));
    let inspector = Inspector::start(proxy.clone(), Rc::clone(&router));
    if let Some(listener) = admin_listener {
        tracing::info!("the status page is at http://{}/", listener.local_addr()?);
        spawn_local(admin::serve(listener, proxy.metrics.clone(), inspector));
    }

    let doorman = Doorman { proxy: &proxy, recorder: &router.recorder, workers, turn: Cell::new(0) };
    tokio::select! {
        _ = join_all(listeners.into_iter().map(|listener| doorman.attend(listener))) => {}
        () = stop.asked() => {}
    }
    drop((doorman, keep_following));
    proxy.drain();
    tracing::info!("draining");
    tokio::select! {
        _ = join_all(endings) => tracing::info!("stopped"),
        () = tokio::time::sleep(proxy.settings.drain_timeout) => tracing::warn!("stopped with work left: drain-timeout passed"),
        () = stop.asked() => tracing::warn!("stopped at once by a second signal"),
    }
    Ok(())
}

struct Stop([Signal; 2]);

impl Stop {
    async fn asked(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

fn announce(settings: &Settings, listeners: &[Listener]) -> io::Result<()> {
    let addresses = listeners.iter().map(Listener::address).collect::<io::Result<Vec<_>>>()?.join(", ");
    tracing::info!(threads = settings.threads, "larder {} is listening on {addresses}", env!("CARGO_PKG_VERSION"));
    match settings.backend.target {
        Target::Embedded => tracing::info!(
            "the back end is the embedded store, which keeps nothing across restarts; --backend redis://host:port uses Redis"
        ),
        _ => tracing::info!("the back end is {}", settings.backend),
    }
    Ok(())
}

/// Raises the limit on open files. Each client may need a back-end connection too, if there is room.
fn clients_allowed(settings: &Settings) -> usize {
    let wanted = settings.limits.max_clients as u64;
    let others = OTHER_FILES + OTHER_FILES_PER_THREAD * settings.threads as u64;
    let Ok(files) = rlimit::increase_nofile_limit(2 * (wanted + others) + 1024) else { return wanted as usize };
    let allowed = wanted.min(files - others.min(files / 2));
    if allowed < wanted {
        tracing::warn!("max-clients is {allowed}, not {wanted}, because the limit on open files is {files}");
    }
    allowed as usize
}

async fn reload_on(mut hangup: Signal, proxy: Arc<Proxy>) {
    while hangup.recv().await.is_some() {
        match config::load(&is_reserved) {
            Ok(Invocation::Serve(settings)) => {
                proxy.reload(*settings);
                tracing::info!("reloaded rules, scripts and certificates; other settings need a restart");
            }
            Ok(_) => {}
            Err(error) => tracing::error!("the reload failed, and the old settings stay: {error}"),
        }
    }
}
