//! What a client has queued since `MULTI`, and watched before it.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::dedicated::DedicatedConnection;
use super::known_scripts::KnownScripts;
use crate::backend::{Call, Link, Naming};
use crate::command::Execution;
use crate::resp::Outbox;
use crate::tenant::Tenant;

pub enum Step {
    /// Commands whose replies the client gets as they are.
    Plain {
        count: usize,
        requests: Vec<u8>,
    },
    /// larder's own addition, whose reply is dropped.
    Hidden(Bytes),
    /// A call of one of larder's commands, which a later `Own` takes the reply to.
    Script {
        call: Rc<Call>,
        naming: Naming,
    },
    Own {
        execution: Box<Execution>,
        tenant: Rc<Tenant>,
    },
    Select {
        tenant: Rc<Tenant>,
        request: Bytes,
    },
    /// A reply that larder makes, once the back end has run its part.
    Afterwards(LocalBoxFuture<'static, Outbox>),
}

/// Where the keys of a transaction on a Cluster are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slots {
    None,
    One(u16),
    /// Only under `--cluster-transactions split`.
    Several,
}

pub struct Transaction {
    /// How many the client has queued.
    pub commands: usize,
    pub stage: Rc<Link>,
    /// On a Cluster, the connection that the stage is.
    pub rehearsal: Option<DedicatedConnection>,
    pub slots: Slots,
    /// As of the last `SELECT` queued.
    pub tenant: Rc<Tenant>,
    pub steps: Vec<Step>,
    pub scripts: KnownScripts,
    /// The bytes that `steps` and `voidings` keep.
    pub size: usize,
    /// Requests that void the tokens of deleted keys or mend their mtimes, and have not been queued yet.
    pub voidings: Vec<Bytes>,
    /// Whether larder's next command would notice that they are missing.
    pub has_urgent_voidings: bool,
    /// Whether a command changes what near caches may show.
    pub distrusts: bool,
    pub doomed: Rc<Cell<bool>>,
}

/// On a Cluster, a `WATCH` and its connection.
pub struct Watch {
    pub connection: DedicatedConnection,
    pub slot: u16,
    /// The slot was still being imported by this node.
    pub asking: bool,
    /// Some keys could not be watched, because they had moved.
    pub broken: bool,
}

impl Watch {
    pub fn link(&self) -> Rc<Link> {
        Rc::clone(&self.connection)
    }
}
