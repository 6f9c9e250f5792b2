//! The back-end connections that one client has to itself.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use crate::backend::{Channel, Link, Node, Pool, PrivateLink};
use crate::metrics::Gauge;
use crate::resp::Frame;
use crate::server::registry::Record;

pub struct Loans {
    pool: Rc<Pool>,
    record: Arc<Record>,
    links: RefCell<Vec<Rc<Link>>>,
    abandoned: Cell<bool>,
}

impl Loans {
    pub fn new(pool: Rc<Pool>, record: Arc<Record>) -> Rc<Self> {
        Rc::new(Self { pool, record, links: RefCell::default(), abandoned: Cell::new(false) })
    }

    pub async fn take(self: &Rc<Self>, channel: Rc<Channel>, node: &Node) -> Result<Loan, Frame> {
        let private = channel.borrow(node).await?;
        let link = Rc::clone(&private);
        self.change(|links| links.push(link.clone()));
        Ok(Loan { link, private: Some(private), channel, loans: self.clone() })
    }

    /// The connections with a command that may wait for ever.
    pub fn blocked(&self) -> Vec<Rc<Link>> {
        self.links.borrow().iter().filter(|link| link.is_blocked()).cloned().collect()
    }

    pub fn is_blocked(&self) -> bool {
        self.links.borrow().iter().any(|link| link.is_blocked())
    }

    /// Hangs up, so that a blocked command consumes nothing for a client that has left.
    pub fn abandon_blocked(&self) {
        self.abandoned.set(true);
        self.blocked().iter().for_each(|link| link.finish());
    }

    pub fn are_abandoned(&self) -> bool {
        self.abandoned.get()
    }

    /// Gives whether another client has used the connections' ids.
    fn change(&self, change: impl FnOnce(&mut Vec<Rc<Link>>)) -> bool {
        let mut links = self.links.borrow_mut();
        let had_any = !links.is_empty();
        change(&mut links);
        self.pool.recorder.adjust(Gauge::PinnedClients, i64::from(!links.is_empty()) - i64::from(had_any));
        let mut details = self.record.details();
        details.links = links.iter().map(|link| (link.node.clone(), link.facts.client_id)).collect();
        let exposed = details.links_exposed;
        details.links_exposed &= !links.is_empty();
        exposed
    }
}

/// Dropping it hangs up.
pub struct Loan {
    link: Rc<Link>,
    private: Option<PrivateLink>,
    channel: Rc<Channel>,
    loans: Rc<Loans>,
}

impl Loan {
    /// For a connection that is in the state that it was lent in.
    pub fn give_back(mut self) {
        if let Some(private) = self.end() {
            self.channel.give_back(private);
        }
    }

    /// The connection, if it may be lent again.
    fn end(&mut self) -> Option<PrivateLink> {
        let private = self.private.take()?;
        self.link.listen(None);
        let exposed = self.loans.change(|links| links.retain(|link| !Rc::ptr_eq(link, &self.link)));
        (!exposed).then_some(private)
    }
}

impl Deref for Loan {
    type Target = Rc<Link>;

    fn deref(&self) -> &Rc<Link> {
        &self.link
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.end();
    }
}
