mod comparison;
mod connections;
mod generator;
mod memory;
mod scripts;

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

use super::Embedded;
use crate::config::{EvictionPolicy, MaxMemory};
use crate::resp::{Frame, ReplyScanner, command};

const PATIENCE: Duration = Duration::from_secs(60);
const MEBIBYTE: usize = 1 << 20;

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

struct Peer {
    stream: Box<dyn Stream>,
    input: BytesMut,
}

impl Peer {
    fn new(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), input: BytesMut::new() }
    }

    async fn send<A: AsRef<[u8]>>(&mut self, args: &[A]) {
        self.stream.write_all(&command(args)).await.unwrap();
    }

    /// None once the connection is closed.
    async fn receive(&mut self) -> Option<Frame> {
        let mut scanner = ReplyScanner::default();
        loop {
            if let Some(len) = scanner.scan(&self.input).unwrap() {
                return Some(Frame(self.input.split_to(len).freeze()));
            }
            self.input.reserve(64 * 1024);
            if tokio::time::timeout(PATIENCE, self.stream.read_buf(&mut self.input)).await.unwrap().unwrap() == 0 {
                return None;
            }
        }
    }

    async fn call<A: AsRef<[u8]>>(&mut self, args: &[A]) -> Frame {
        self.send(args).await;
        self.receive().await.unwrap()
    }

    async fn ask(&mut self, line: &str) -> Frame {
        self.call(&line.split(' ').collect::<Vec<_>>()).await
    }

    async fn eval(&mut self, script: &str) -> Frame {
        self.call(&["EVAL", script, "0"]).await
    }

    async fn statistic(&mut self, name: &str) -> usize {
        let info = self.ask("INFO").await.string();
        info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok()).unwrap()
    }

    async fn wait_for_statistic(&mut self, name: &str, value: usize) {
        let started = Instant::now();
        while self.statistic(name).await != value {
            assert!(started.elapsed() < PATIENCE, "{name} never became {value}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

fn start(maxmemory: usize) -> (Embedded, Peer) {
    start_with_policy(maxmemory, EvictionPolicy::AllKeysLru)
}

fn start_with_policy(maxmemory: usize, policy: EvictionPolicy) -> (Embedded, Peer) {
    let store = Embedded::start(MaxMemory { size: maxmemory as u64, policy }, 16).unwrap();
    let peer = Peer::new(store.connect());
    (store, peer)
}

#[track_caller]
fn assert_error(reply: &Frame, part: &str) {
    assert!(reply.is_error() && reply.string().contains(part), "expected an error with {part:?}, got {reply:?}");
}

struct Redis {
    process: Child,
    folder: tempfile::TempDir,
}

impl Redis {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut server = Command::new("redis-server");
        server.args(["--port", "0", "--save", "", "--unixsocket"]).arg(folder.path().join("socket"));
        Self { process: server.stdout(Stdio::null()).spawn().expect("redis-server must be installed"), folder }
    }

    async fn connect(&self) -> Peer {
        let started = Instant::now();
        loop {
            match UnixStream::connect(self.folder.path().join("socket")).await {
                Ok(stream) => return Peer::new(stream),
                Err(error) => assert!(started.elapsed() < PATIENCE, "redis-server did not start: {error}"),
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
