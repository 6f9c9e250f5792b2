//! What a worker thread hands to each of its sessions.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use bytes::BytesMut;

use super::registry::Registry;
use crate::backend::Pool;
use crate::command::Rulebook;
use crate::config::Settings;
use crate::origin::Loader;
use crate::tenant::Services;

pub struct SessionContext {
    /// As they were at the start.
    pub settings: Arc<Settings>,
    /// The clients of all threads.
    pub clients: Arc<Registry>,
    pub services: Rc<Services>,
    pub loader: Rc<Loader>,
    /// For checking clients' passwords on.
    pub passwords: Rc<Pool>,
    /// These two pass from session to session, so that an idle one holds no buffer.
    pub spare_input: Cell<BytesMut>,
    pub spare_output: Cell<BytesMut>,
    /// Replaced by a reload.
    pub rulebook: RefCell<Rc<Rulebook>>,
    /// Gives the text of `INFO larder`.
    pub info: Box<dyn Fn() -> String>,
}

impl SessionContext {
    pub fn rulebook(&self) -> Rc<Rulebook> {
        self.rulebook.borrow().clone()
    }
}
