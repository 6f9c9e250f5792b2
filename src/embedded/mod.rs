//! A small in-process Redis, which the proxy reaches as it reaches a real one: over a byte stream.
//!
//! One thread owns all the data, so every command, script and transaction is atomic without locks.

mod clients;
mod commands;
mod connection;
mod data;
mod number;
mod reply;
mod script;
mod session;
#[cfg(test)]
mod tests;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::DuplexStream;
use tokio::sync::mpsc;
use tokio::task::{LocalSet, spawn_local, yield_now};

use crate::config::MaxMemory;
use session::Server;

/// The version whose replies the store gives.
const REDIS_VERSION: &str = "7.0.15";
const PIPE_SIZE: usize = 256 * 1024;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(50);
/// Lua's parser and pattern matcher recurse on this stack. Only the part in use takes memory.
const STACK_SIZE: usize = 16 << 20;

/// A handle to the store, which ends when the last handle is dropped.
#[derive(Clone, Debug)]
pub struct Embedded {
    arrivals: mpsc::UnboundedSender<DuplexStream>,
}

impl Embedded {
    pub fn start(maxmemory: MaxMemory, databases: usize) -> io::Result<Self> {
        let (arrivals, streams) = mpsc::unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        std::thread::Builder::new()
            .name("embedded".into())
            .stack_size(STACK_SIZE)
            .spawn(move || LocalSet::new().block_on(&runtime, accept(streams, maxmemory, databases)))?;
        Ok(Self { arrivals })
    }

    pub fn connect(&self) -> DuplexStream {
        let (near, far) = tokio::io::duplex(PIPE_SIZE);
        // If the thread is gone, the far end is dropped here and the caller reads a closed connection.
        let _ = self.arrivals.send(far);
        near
    }
}

async fn accept(mut streams: mpsc::UnboundedReceiver<DuplexStream>, maxmemory: MaxMemory, databases: usize) {
    let server = Rc::new(Server::new(maxmemory, databases));
    spawn_local(expire_keys(server.clone()));
    while let Some(stream) = streams.recv().await {
        spawn_local(connection::serve(server.clone(), stream));
    }
}

async fn expire_keys(server: Rc<Server>) {
    loop {
        tokio::time::sleep(EXPIRY_INTERVAL).await;
        while server.store.borrow_mut().expire_some() {
            yield_now().await;
        }
    }
}
