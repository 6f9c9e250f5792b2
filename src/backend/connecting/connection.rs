//! Opening a connection, and simple question-and-answer on it before a link takes over.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::backend::{Backend, Node};
use crate::config::{Address, Credentials};
use crate::resp::{Frame, ReplyScanner, command};
use crate::units::format_duration;

/// The kernel's retries grow further and further apart, which would miss a back end's return.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const KEEPALIVE: Duration = Duration::from_secs(15);
const LONGEST_ANSWER: usize = 64 << 20;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Any {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Any> Stream for T {}

/// Which of a name's addresses to try first.
#[derive(Clone, Copy)]
pub enum Route {
    /// The primary's, if the name still has it.
    Usual,
    /// The primary's, even if the name has lost it.
    LastKnown,
    /// As usual, but while no primary is known, a different one at each turn.
    Searching(usize),
}

pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub buffer: BytesMut,
    /// What the name resolved to.
    pub address: Option<SocketAddr>,
}

impl Connection {
    pub async fn open(backend: &Backend, node: &Node, route: Route) -> io::Result<Self> {
        let mut peer = None;
        let stream: Box<dyn Stream> = match (node, &backend.embedded) {
            (Node::Server(address), _) => match &**address {
                Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
                Address::Tcp { host, port } => {
                    let stream = connect_tcp(host, *port, route, backend.primaries.address(node)).await?;
                    peer = stream.peer_addr().ok();
                    match backend.tls.load_full() {
                        None => Box::new(stream),
                        Some(tls) => {
                            let (config, name) = tls.for_host(host).map_err(io::Error::other)?;
                            let handshake = TlsConnector::from(config).connect(name, stream).await;
                            Box::new(handshake.map_err(|error| io::Error::other(format!("TLS: {error}")))?)
                        }
                    }
                }
            },
            (Node::Embedded, Some(store)) => Box::new(store.connect()),
            (Node::Embedded, None) => return Err(io::ErrorKind::NotFound.into()),
        };
        Ok(Self { stream, buffer: BytesMut::new(), address: peer })
    }

    pub async fn signed_in(backend: &Backend, node: &Node, credentials: Option<&Credentials>) -> io::Result<Self> {
        let mut connection = Self::open(backend, node, Route::Usual).await?;
        if let Some(credentials) = credentials {
            connection
                .ask_one(auth_request(credentials))
                .await?
                .ok()
                .map_err(|error| io::Error::other(refusal_of_auth(&error)))?;
        }
        Ok(connection)
    }

    pub async fn ask_one(&mut self, request: Bytes) -> io::Result<Frame> {
        let [reply] = self.ask([Some(request)]).await?;
        Ok(reply)
    }

    /// Sends the requests in one write. One that is left out gets an empty frame.
    pub async fn ask<const N: usize>(&mut self, requests: [Option<Bytes>; N]) -> io::Result<[Frame; N]> {
        self.stream
            .write_all(&requests.iter().flatten().map(|request| &request[..]).collect::<Vec<_>>().concat())
            .await?;
        self.stream.flush().await?;
        let mut replies = std::array::from_fn(|_| Frame::default());
        for (reply, request) in replies.iter_mut().zip(&requests) {
            if request.is_some() {
                *reply = self.reply().await?;
            }
        }
        Ok(replies)
    }

    async fn reply(&mut self) -> io::Result<Frame> {
        let mut scanner = ReplyScanner::default();
        loop {
            if let Some(len) = scanner.scan(&self.buffer).map_err(io::Error::other)? {
                let reply = Frame(self.buffer.split_to(len).freeze());
                // These are a server's last words, so they explain more than the close that follows.
                let parting = reply.is_error_with("DENIED") || reply.is_error_with("ERR max number of clients");
                return if parting { Err(io::Error::other(reply.string())) } else { Ok(reply) };
            }
            self.buffer.reserve(2048);
            if self.buffer.len() > LONGEST_ANSWER || self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("the connection closed during the handshake"));
            }
        }
    }
}

pub fn auth_request(credentials: &Credentials) -> Bytes {
    match &credentials.user {
        Some(user) => command(&[b"AUTH", &user[..], credentials.password.expose()]),
        None => command(&[b"AUTH", credentials.password.expose()]),
    }
}

/// Without what the server quotes: one that does not know `AUTH` repeats its arguments.
pub fn refusal_of_auth(error: &Frame) -> String {
    let text = error.string();
    text.split_once(['\'', '`', '"']).map_or(text.clone(), |(start, _)| format!("{start}AUTH"))
}

pub fn timed_out(limit: Duration) -> io::Error {
    let limit = format_duration(limit);
    io::Error::new(io::ErrorKind::TimedOut, format!("timed out with no reply within backend-timeout ({limit})"))
}

/// Resolves the name each time, since it may have moved.
async fn connect_tcp(host: &str, port: u16, route: Route, primary: Option<SocketAddr>) -> io::Result<TcpStream> {
    let mut addresses: Vec<SocketAddr> = tokio::net::lookup_host((host, port)).await?.collect();
    match (route, primary) {
        (Route::LastKnown, Some(primary)) if !addresses.contains(&primary) => addresses.insert(0, primary),
        (_, Some(primary)) => addresses.sort_by_key(|address| *address != primary),
        (Route::Searching(turn), None) => {
            let first = turn % addresses.len().max(1);
            addresses.rotate_left(first);
        }
        (_, None) => {}
    }
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => {
                stream.set_nodelay(true)?;
                socket2::SockRef::from(&stream)
                    .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE))?;
                return Ok(stream);
            }
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::Error::new(io::ErrorKind::TimedOut, "connecting timed out"),
        }
    }
    Err(failure)
}
