//! One connection's state, and the way of a request through it.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use indexmap::IndexSet;

use super::clients::{Client, Topic};
use super::commands::{self, Command, Handler, Transaction, Watches};
use super::data::Store;
use super::reply::{Outcome, Reply, wrong_arity};
use super::script::Scripts;
use crate::config::MaxMemory;
use crate::resp::{Args, Protocol};

/// What all connections share.
pub struct Server {
    pub store: Rc<RefCell<Store>>,
    pub scripts: RefCell<Scripts>,
}

impl Server {
    pub fn new(maxmemory: MaxMemory, databases: usize) -> Self {
        let store = Rc::new(RefCell::new(Store::new(maxmemory, databases)));
        Self { scripts: RefCell::new(Scripts::new(store.clone())), store }
    }
}

pub struct Session {
    pub server: Rc<Server>,
    pub client: Rc<Client>,
    pub transaction: Option<Transaction>,
    pub watches: Watches,
    /// Indexed by `Topic`.
    pub subscriptions: [IndexSet<Bytes>; 2],
}

impl Session {
    pub fn new(server: Rc<Server>) -> Self {
        let client = server.store.borrow_mut().clients.add();
        Self { server, client, transaction: None, watches: Watches::default(), subscriptions: Default::default() }
    }

    /// The clock stands still within a request, and eviction waits for its end, so that a script or a
    /// transaction sees no key vanish.
    pub fn handle(&mut self, args: Args) {
        self.server.store.borrow_mut().begin(self.client.db.get());
        let reply = Reply::of(self.admit(args));
        self.client.send(&reply);
        let mut store = self.server.store.borrow_mut();
        self.client.db.set(store.selected);
        store.evict();
    }

    fn admit(&mut self, args: Args) -> Outcome {
        let command = commands::find(args).map_err(|unfit| self.refuse(&args[0], unfit.explain(args)))?;
        if self.subscription_count() > 0 && self.client.protocol.get() == Protocol::Resp2 {
            match command.name {
                "subscribe" | "unsubscribe" | "psubscribe" | "punsubscribe" | "quit" | "reset" => {}
                "ping" if args.len() > 2 => return Err(wrong_arity("ping")),
                "ping" => return Ok(Reply::Array(vec![Reply::text("pong"), Reply::copy(&args[1])])),
                name => {
                    let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
                    return Err(
                        format!("ERR Can't execute '{name}': only {allowed} are allowed in this context").into()
                    );
                }
            }
        }
        match &mut self.transaction {
            Some(transaction) if !matches!(command.name, "exec" | "discard" | "multi" | "watch" | "quit" | "reset") => {
                transaction.queue(command, args, &self.server.store.borrow())
            }
            _ => self.run(command, args),
        }
    }

    pub fn run(&mut self, command: &Command, args: Args) -> Outcome {
        command.count(&mut self.server.store.borrow_mut(), args);
        match command.handler {
            Handler::Store(run) => run(&mut self.server.store.borrow_mut(), args),
            Handler::Session(run) => run(self, args),
            Handler::Container => Err(wrong_arity(command.name)),
        }
    }

    pub fn subscription_count(&self) -> usize {
        self.subscriptions.iter().map(IndexSet::len).sum()
    }

    /// Gives up all that the store holds for this connection.
    pub fn release(&mut self) {
        self.end_transaction();
        let clients = &mut self.server.store.borrow_mut().clients;
        for topic in [Topic::Channel, Topic::Pattern] {
            for name in std::mem::take(&mut self.subscriptions[topic as usize]) {
                clients.stop_listening(topic, &name, self.client.id);
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.release();
        self.server.store.borrow_mut().clients.connected.remove(&self.client.id);
    }
}
