//! A worker thread, with its own runtime, clients and back-end connections.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_local;
use tokio_rustls::TlsAcceptor;
use tracing::Instrument;

use super::info;
use super::listeners::Arrival;
use super::proxy::Proxy;
use crate::backend::{Pool, Purpose, Router, Stream};
use crate::command::Rulebook;
use crate::leasing::Caller;
use crate::origin::{Loader, warm};
use crate::resp::Protocol;
use crate::session::{self, Client, SessionContext};
use crate::tenant::Services;

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The thread drains once the sender is dropped, and the receiver then hears when it has finished.
pub fn start(proxy: Arc<Proxy>, number: usize) -> io::Result<(mpsc::UnboundedSender<Arrival>, oneshot::Receiver<()>)> {
    let (sender, arrivals) = mpsc::unbounded_channel();
    let (finished, ending) = oneshot::channel();
    run_thread(format!("worker-{number}"), async move || {
        work(proxy, number == 0, arrivals).await;
        let _ = finished.send(());
    })?;
    Ok((sender, ending))
}

pub fn run_thread(name: String, task: impl AsyncFnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || super::on_this_thread(task()).unwrap_or_else(|error| cannot_start(&error));
    std::thread::Builder::new().name(name).spawn(run).map(drop)
}

fn cannot_start(error: &io::Error) {
    tracing::error!(%error, "cannot start a thread");
    std::process::exit(1);
}

/// The first worker also starts what the process needs only once: warm jobs, housekeeping and the near cache's connections.
async fn work(proxy: Arc<Proxy>, is_first: bool, mut arrivals: mpsc::UnboundedReceiver<Arrival>) {
    let router = Router::start(proxy.backend.clone(), proxy.metrics.recorder());
    let reported = proxy.clone();
    let context = Rc::new(SessionContext {
        settings: proxy.settings.clone(),
        clients: proxy.clients.clone(),
        services: Services::new(router.clone(), proxy.state.clone(), proxy.settings.limits),
        loader: Loader::new(proxy.settings.limits.max_origin_response_size),
        passwords: Pool::new(router.clone(), proxy.backend.home(), Protocol::Resp2, Purpose::Passwords),
        spare_input: Cell::default(),
        spare_output: Cell::default(),
        rulebook: RefCell::new(Rc::new(Rulebook::new(proxy.settings.rules.clone()))),
        info: Box::new(move || info::section(&reported)),
    });
    let rules = spawn_local(follow_rules(proxy.clone(), context.clone(), is_first));
    if is_first {
        spawn_local(context.services.clone().keep_house());
    }
    if let Some(near) = proxy.state.near.clone().filter(|_| is_first) {
        // A lone worker would gain nothing by another thread, and its hits would each have to wake that.
        if proxy.settings.threads == 1 {
            spawn_local(near.serve(router));
        } else {
            let proxy = proxy.clone();
            let serve = async move || near.serve(Router::start(proxy.backend.clone(), proxy.metrics.recorder())).await;
            run_thread("near-cache".into(), serve).unwrap_or_else(|error| cannot_start(&error));
        }
    }
    // Each client's task holds a receiver, so this also tells when the last has gone.
    let draining = watch::Sender::new(());
    while let Some(Arrival { socket, tls, record }) = arrivals.recv().await {
        let client = Client::new(context.clone(), record);
        let mut draining = draining.subscribe();
        let proxy = proxy.clone();
        spawn_local(async move {
            match Box::pin(open(&proxy, &client, socket, tls, &mut draining)).await {
                Ok(stream) => {
                    // Entering a span at every turn would slow each request, so it is there only for debugging.
                    let span =
                        tracing::debug_span!("client", id = client.record.id, address = client.record.endpoints.remote);
                    session::serve(client, stream).instrument(span).await
                }
                Err(error) => {
                    tracing::debug!(client = client.record.endpoints.remote, %error, "a client did not connect")
                }
            }
        });
    }
    rules.abort();
    draining.send_replace(());
    draining.closed().await;
    context.loader.idle().await;
}

async fn open(
    proxy: &Proxy,
    client: &Client,
    socket: Socket,
    tls: bool,
    draining: &mut watch::Receiver<()>,
) -> io::Result<Box<dyn Stream>> {
    if client.record.endpoints.unix {
        return Ok(Box::new(UnixStream::from_std(socket.into())?));
    }
    let stream = TcpStream::from_std(socket.into())?;
    if !tls {
        return Ok(Box::new(stream));
    }
    let config = proxy.tls.load_full().ok_or(io::ErrorKind::NotFound)?;
    tokio::select! {
        stream = tokio::time::timeout(TLS_HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)) => Ok(Box::new(stream??)),
        // It has sent no command yet, so there is nothing to finish.
        _ = draining.changed() => Err(io::Error::other("larder is draining")),
    }
}

async fn follow_rules(proxy: Arc<Proxy>, context: Rc<SessionContext>, runs_warm_jobs: bool) {
    let mut reloads = proxy.rules.subscribe();
    loop {
        let rules = reloads.borrow_and_update().clone();
        context.rulebook.replace(Rc::new(Rulebook::new(rules.clone())));
        let caller = Caller::background(context.services.tenant(proxy.backend.home()));
        tokio::select! {
            () = warm::run(context.loader.clone(), caller, rules, &proxy.warm_jobs), if runs_warm_jobs => {}
            _ = reloads.changed() => {}
        }
    }
}
