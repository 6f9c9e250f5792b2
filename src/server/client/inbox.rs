//! What a client's pinned connections receive, kept in the order of arrival: a message that came
//! before the reply to `UNSUBSCRIBE` must not reach the client after it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;

use bytes::Bytes;

use crate::backend::{Listener, Ticket};
use crate::resp::Frame;

pub enum Event {
    Push(Frame),
    Reply { ticket: Rc<Ticket>, piece: Bytes, last: bool },
    Closed,
}

#[derive(Default)]
pub struct Inbox {
    events: RefCell<VecDeque<Event>>,
    session: Cell<Option<Waker>>,
}

impl Inbox {
    /// If there is none, `waker` is woken by the next.
    pub fn next(&self, waker: &Waker) -> Option<Event> {
        let mut events = self.events.borrow_mut();
        if events.is_empty() {
            events.shrink_to(16);
            self.session.set(Some(waker.clone()));
        }
        events.pop_front()
    }

    pub(super) fn clear(&self) {
        self.events.take();
    }

    fn add(&self, event: Event) {
        self.events.borrow_mut().push_back(event);
        if let Some(session) = self.session.take() {
            session.wake();
        }
    }
}

impl Listener for Inbox {
    fn push(&self, frame: Frame) {
        self.add(Event::Push(frame));
    }

    fn reply(&self, ticket: &Rc<Ticket>, piece: Bytes, last: bool) {
        self.add(Event::Reply { ticket: ticket.clone(), piece, last });
    }

    fn closed(&self) {
        self.add(Event::Closed);
    }
}
