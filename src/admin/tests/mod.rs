//! Drives the admin port over real sockets, in front of a stand-in for the proxy.

mod exposition;
mod http;

use std::net::SocketAddr;
use std::time::UNIX_EPOCH;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, pending, ready};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::config::Secret;

enum Backend {
    Up,
    Down,
    Hung,
}

impl Inspect for Backend {
    fn readiness(&self) -> BoxFuture<'_, Result<(), String>> {
        match self {
            Self::Up => ready(Ok(())).boxed(),
            Self::Down => ready(Err("connection refused".into())).boxed(),
            Self::Hung => pending().boxed(),
        }
    }

    fn ledger_reach(&self) -> BoxFuture<'_, Option<Duration>> {
        ready(None).boxed()
    }

    fn overview(&self) -> Overview {
        let lease = |waiters| Lease { key: b"held\xff".into(), length: 5, database: 0, remaining: None, waiters };
        let job =
            |last_run, error| WarmJob { name: "likes:kristoff".into(), last_run, duration: Duration::ZERO, error };
        let ran = Some(UNIX_EPOCH + Duration::from_secs(1_700_000_000));
        Overview {
            backend: "embedded".into(),
            topology: "embedded",
            nodes: Vec::new(),
            near_cache: "off",
            threads: 1,
            uptime: Duration::ZERO,
            leases: (0..100).map(lease).collect(),
            following: Vec::new(),
            warm_jobs: vec![job(None, None), job(ran, None), job(ran, Some("HTTP 500".into()))],
        }
    }

    fn password(&self) -> Option<Secret> {
        None
    }
}

struct Server(SocketAddr);

struct Response {
    status: u16,
    head: String,
    body: String,
}

impl Server {
    async fn start(metrics: Arc<Metrics>, backend: Backend) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, metrics, Arc::new(backend)));
        Self(address)
    }

    async fn connect(&self) -> TcpStream {
        TcpStream::connect(self.0).await.unwrap()
    }

    async fn send(&self, request: &str) -> Response {
        let mut stream = self.connect().await;
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut text = String::new();
        stream.read_to_string(&mut text).await.unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Response { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head: head.into(), body: body.into() }
    }

    async fn request(&self, method: &str, path: &str) -> Response {
        self.send(&format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")).await
    }

    async fn get(&self, path: &str) -> Response {
        self.request("GET", path).await
    }
}
