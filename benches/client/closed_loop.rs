//! Many connections on one thread. Each sends a pipeline, reads its replies, fills its misses, and starts again.

use std::collections::VecDeque;
use std::io::{Error, ErrorKind, Read, Result, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::Socket;

use crate::reply::{self, Reply};
use crate::workload::{self, Sent, Workload};

const LONGEST_SILENCE: Duration = Duration::from_secs(4);
const FIRST_BUFFER_SIZE: usize = 64 * 1024;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, required_unless_present = "socket")]
    port: Option<u16>,
    /// A Unix socket, in place of the port
    #[arg(long, conflicts_with = "port")]
    socket: Option<PathBuf>,
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    clients: u16,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    pipeline: u16,
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    #[command(flatten)]
    workload: workload::Options,
}

struct Client {
    socket: Socket,
    output: Vec<u8>,
    written: usize,
    input: Vec<u8>,
    received: usize,
    /// The commands that have no reply yet, and after them the fills that have not been sent.
    unanswered: VecDeque<Sent>,
    /// The fills wait until the whole pipeline is answered, as an application's would.
    fills: Vec<u8>,
    fill_count: usize,
    began: Instant,
    misses: usize,
}

impl Client {
    fn connect(options: &Options) -> Result<Self> {
        let socket = if let Some(path) = &options.socket {
            Socket::from(UnixStream::connect(path)?)
        } else {
            let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, options.port.unwrap_or_default()))?;
            stream.set_nodelay(true)?;
            Socket::from(stream)
        };
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            output: Vec::new(),
            written: 0,
            input: vec![0; FIRST_BUFFER_SIZE],
            received: 0,
            unanswered: VecDeque::new(),
            fills: Vec::new(),
            fill_count: 0,
            began: Instant::now(),
            misses: 0,
        })
    }

    fn send_pipeline(&mut self, workload: &mut Workload, depth: u16) -> Result<()> {
        for _ in 0..depth {
            self.unanswered.push_back(workload.write_operation(&mut self.output));
        }
        self.began = Instant::now();
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        while self.written < self.output.len() {
            match self.socket.write(&self.output[self.written..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                written => self.written += written?,
            }
        }
        self.output.clear();
        self.written = 0;
        Ok(())
    }

    fn receive(&mut self, workload: &Workload) -> Result<()> {
        loop {
            if self.received == self.input.len() {
                self.input.resize(self.received * 2, 0);
            }
            match self.socket.read(&mut self.input[self.received..]) {
                Ok(0) => return Err(Error::other("the server closed the connection")),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                count => self.received += count?,
            }
            // A short read has emptied the socket, which saves a system call.
            let is_drained = self.received < self.input.len();
            self.take_replies(workload)?;
            if is_drained {
                return Ok(());
            }
        }
    }

    fn take_replies(&mut self, workload: &Workload) -> Result<()> {
        let mut rest = &self.input[..self.received];
        while let Some((reply, after)) = reply::split(rest) {
            rest = after;
            let sent = self.unanswered.pop_front().ok_or_else(|| Error::other("the server sent a reply too many"))?;
            let fill = match (sent, reply) {
                (_, Reply::Error(message)) => return Err(Error::other(String::from_utf8_lossy(message))),
                (Sent::Read { key }, Reply::Null) => workload.write_fill(&mut self.fills, key, b""),
                (Sent::Read { key }, Reply::Lease(token)) => workload.write_fill(&mut self.fills, key, token),
                (Sent::Read { .. }, Reply::Busy) => None,
                _ => continue,
            };
            self.misses += 1;
            self.fill_count += usize::from(fill.is_some());
            self.unanswered.extend(fill);
        }
        let taken = self.received - rest.len();
        self.input.copy_within(taken..self.received, 0);
        self.received -= taken;
        if self.unanswered.len() == self.fill_count {
            self.output.append(&mut self.fills);
            self.fill_count = 0;
        }
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    let mut workload = Workload::new(&options.workload);
    let mut poll = Poll::new()?;
    let mut clients = (0..options.clients).map(|_| Client::connect(options)).collect::<Result<Vec<_>>>()?;
    let cpu_before = cpu_seconds()?;
    let began = Instant::now();
    for (index, client) in clients.iter_mut().enumerate() {
        poll.registry().register(
            &mut SourceFd(&client.socket.as_raw_fd()),
            Token(index),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        client.send_pipeline(&mut workload, options.pipeline)?;
    }
    let mut events = Events::with_capacity(clients.len());
    let mut latencies = Vec::new();
    // Every pipeline is finished, so that no lease is left for the next run to wait on.
    let mut running = clients.len();
    while running > 0 {
        match poll.poll(&mut events, Some(LONGEST_SILENCE)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        if events.is_empty() {
            return Err(Error::other(format!("no reply in {LONGEST_SILENCE:?}")));
        }
        for event in &events {
            let client = &mut clients[event.token().0];
            if client.unanswered.is_empty() {
                continue;
            }
            if event.is_readable() {
                client.receive(&workload)?;
            }
            client.flush()?;
            if client.unanswered.is_empty() {
                latencies.push(client.began.elapsed());
                if began.elapsed().as_secs_f64() < options.seconds {
                    client.send_pipeline(&mut workload, options.pipeline)?;
                } else {
                    running -= 1;
                }
            }
        }
    }
    let seconds = began.elapsed().as_secs_f64();
    let cpu_seconds = cpu_seconds()? - cpu_before;
    latencies.sort_unstable();
    let percentile_ms = |percent: usize| latencies[latencies.len() * percent / 100].as_secs_f64() * 1000.0;
    let report = serde_json::json!({
        "operations": latencies.len() * usize::from(options.pipeline),
        "misses": clients.iter().map(|client| client.misses).sum::<usize>(),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "p50_ms": percentile_ms(50),
        "p99_ms": percentile_ms(99),
    });
    println!("{report}");
    Ok(())
}

/// This thread's time on a core.
fn cpu_seconds() -> Result<f64> {
    let statistics = std::fs::read_to_string("/proc/thread-self/schedstat")?;
    let nanoseconds: f64 = statistics.split(' ').next().unwrap_or_default().parse().map_err(Error::other)?;
    Ok(nanoseconds / 1e9)
}
