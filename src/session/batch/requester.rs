//! Whose commands a batch holds.

use std::rc::Rc;

use crate::backend::Pool;
use crate::command::Rulebook;
use crate::read::Ahead;
use crate::session::client::Client;
use crate::tenant::Tenant;

pub struct Requester {
    pub client: Rc<Client>,
    pub book: Rc<Rulebook>,
    pub tenant: Rc<Tenant>,
    pub pool: Rc<Pool>,
    pub ahead: Ahead,
}

impl Requester {
    pub fn is_sharded(&self) -> bool {
        self.pool.router.is_sharded()
    }

    /// Outside a Cluster: whether each command must find its own way, since they would all meet trouble.
    pub fn is_in_trouble(&self) -> bool {
        self.tenant.owes_invalidations() || self.pool.silence(0).is_some()
    }

    /// For reads behind a step that a copy could be older than.
    pub fn behind_reads(&self) -> Ahead {
        if let Ahead::Nothing { .. } = self.ahead { Ahead::Reads } else { self.ahead }
    }
}
