//! Listening, and handing each new client to a worker thread.

use std::cell::Cell;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket};
use tokio::sync::mpsc::UnboundedSender;

use super::proxy::Proxy;
use crate::config::{Address, Listen};
use crate::metrics::{Counter, Recorder};
use crate::session::registry::{Endpoints, Record};

const BACKLOG: u32 = 4096;
/// As in Redis.
const KEEPALIVE: Duration = Duration::from_secs(300);
/// After a failure such as running out of files, which would recur at once.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);

pub struct Arrival {
    pub socket: Socket,
    pub tls: bool,
    pub record: Arc<Record>,
}

pub enum Listener {
    Tcp { socket: TcpListener, tls: bool },
    Unix { socket: UnixListener, path: PathBuf },
}

impl Listener {
    pub async fn bind(listen: &Listen, socket_mode: Option<u32>) -> io::Result<Self> {
        let bound = match &listen.address {
            Address::Tcp { host, port } => {
                bind_tcp((host.as_str(), *port)).await.map(|socket| Self::Tcp { socket, tls: listen.tls })
            }
            Address::Unix(path) => bind_unix(path, socket_mode).map(|socket| Self::Unix { socket, path: path.clone() }),
        };
        bound.map_err(|error| io::Error::other(format!("cannot listen on {}: {error}", listen.address)))
    }

    /// With the port that was picked, if the settings asked for any.
    pub fn address(&self) -> io::Result<String> {
        Ok(match self {
            Self::Tcp { socket, tls } => format!("{}{}", if *tls { "tls://" } else { "" }, socket.local_addr()?),
            Self::Unix { path, .. } => format!("unix://{}", path.display()),
        })
    }

    async fn accept(&self) -> io::Result<(Socket, Endpoints)> {
        match self {
            Self::Tcp { socket, .. } => {
                let (stream, remote) = socket.accept().await?;
                stream.set_nodelay(true)?;
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                let endpoints = Endpoints {
                    remote: remote.to_string(),
                    local: stream.local_addr()?.to_string(),
                    descriptor: stream.as_raw_fd(),
                    unix: false,
                    same_host: remote.ip().to_canonical().is_loopback(),
                };
                Ok((stream.into_std()?.into(), endpoints))
            }
            Self::Unix { socket, path } => {
                let stream = socket.accept().await?.0;
                let local = format!("{}:0", path.display());
                let remote = local.clone();
                let descriptor = stream.as_raw_fd();
                Ok((stream.into_std()?.into(), Endpoints { remote, local, descriptor, unix: true, same_host: true }))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix { path, .. } = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

pub async fn bind_tcp(address: impl tokio::net::ToSocketAddrs) -> io::Result<TcpListener> {
    // For a name such as `localhost`, IPv4 is what most clients will try.
    let found = tokio::net::lookup_host(address).await?.min_by_key(std::net::SocketAddr::is_ipv6);
    let address = found.ok_or_else(|| io::Error::other("the name has no address"))?;
    let socket = if address.is_ipv6() { TcpSocket::new_v6()? } else { TcpSocket::new_v4()? };
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        // As in Redis, so that `0.0.0.0` and `[::]` can both be given.
        SockRef::from(&socket).set_only_v6(true)?;
    }
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Takes the place of a socket that nobody listens on, but of no other file.
fn bind_unix(path: &Path, mode: Option<u32>) -> io::Result<UnixListener> {
    let is_socket = path.metadata().is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    // Before listening, so that nobody connects under the umask's wider rights.
    if let Some(mode) = mode {
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.listen(BACKLOG)
}

/// Deals clients out to the workers in turn.
pub struct Doorman<'a> {
    pub proxy: &'a Proxy,
    pub recorder: &'a Recorder,
    pub workers: Vec<UnboundedSender<Arrival>>,
    pub turn: Cell<usize>,
}

impl Doorman<'_> {
    /// Never returns.
    pub async fn attend(&self, listener: Listener) {
        let tls = matches!(listener, Listener::Tcp { tls: true, .. });
        let mut failing = false;
        loop {
            match listener.accept().await {
                Ok((socket, endpoints)) => {
                    failing = false;
                    self.admit(socket, endpoints, tls);
                }
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!(%error, "cannot accept a client");
                    }
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    fn admit(&self, mut socket: Socket, endpoints: Endpoints, tls: bool) {
        let Some(record) = self.proxy.clients.admit(endpoints) else {
            self.recorder.add(Counter::ClientsRejected, 1);
            // Clients recognise Redis's words by their start.
            let limit = self.proxy.clients.capacity;
            let _ =
                socket.write_all(format!("-ERR max number of clients reached (max-clients is {limit})\r\n").as_bytes());
            return;
        };
        self.recorder.add(Counter::ClientsAccepted, 1);
        let turn = self.turn.replace((self.turn.get() + 1) % self.workers.len());
        let _ = self.workers[turn].send(Arrival { socket, tls, record });
    }
}
