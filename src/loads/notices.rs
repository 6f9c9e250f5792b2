//! One thread's subscriptions, for one user: each lasts as long as someone holds it.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Notify;

use crate::backend::layout::slot_of;
use crate::backend::{Expect, Identity, Link, Listener, PendingReply, Pool, Purpose, Router};
use crate::resp::{Frame, Protocol, command};

/// A waiter that cannot subscribe still looks once a second.
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Notices {
    pool: Rc<Pool>,
    subscriptions: RefCell<HashMap<Vec<u8>, Weak<Subscription>>>,
}

impl Notices {
    pub fn new(router: Rc<Router>, identity: Identity) -> Rc<Self> {
        Rc::new_cyclic(|notices| {
            let purpose = Purpose::Subscriptions(Rc::new(Hearing(notices.clone())));
            Self { pool: Pool::new(router, identity, Protocol::Resp2, purpose), subscriptions: RefCell::default() }
        })
    }

    /// Sends nothing until it is confirmed.
    pub fn subscription(self: &Rc<Self>, channel: Vec<u8>) -> Rc<Subscription> {
        let mut subscriptions = self.subscriptions.borrow_mut();
        subscriptions.get(&channel).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (sent, interests) = Default::default();
            let subscription =
                Rc::new(Subscription { notices: self.clone(), channel: channel.clone(), sent, interests });
            subscriptions.insert(channel, Rc::downgrade(&subscription));
            subscription
        })
    }
}

pub struct Subscription {
    notices: Rc<Notices>,
    channel: Vec<u8>,
    sent: RefCell<Option<(Rc<Link>, Rc<PendingReply>)>>,
    interests: RefCell<Vec<Weak<Interest>>>,
}

type Filter = Box<dyn Fn(&[u8]) -> bool>;

/// The wish to hear of some of a channel's messages.
pub struct Interest {
    is_wanted: Filter,
    heard: Notify,
}

impl Interest {
    /// Ends at once if there has been one since the last call. A lost connection counts as one.
    pub async fn notice(&self) {
        self.heard.notified().await;
    }
}

impl Subscription {
    /// Makes sure, if it can, that what is published from now on is heard. A refusal is not tried again on the same link.
    pub async fn confirm(&self) {
        let (pool, slot) = (&self.notices.pool, slot_of(&self.channel));
        let current = || self.sent.borrow().clone().filter(|(link, _)| link.is_open());
        let subscribing = async {
            if current().is_none() {
                let link = pool.link(&pool.router.owner(slot).await.ok()?).await.ok()?;
                let subscribe = || {
                    (link.clone(), link.send(&command(&[&b"SUBSCRIBE"[..], &self.channel]), Expect::Confirmations(1)))
                };
                self.sent.replace(Some(current().unwrap_or_else(subscribe)));
            }
            current()?.1.done().await;
            Some(())
        };
        if pool.silence(slot).is_none() {
            let _ = tokio::time::timeout(SUBSCRIBE_TIMEOUT, subscribing).await;
        }
    }

    pub fn interest(&self, is_wanted: impl Fn(&[u8]) -> bool + 'static) -> Rc<Interest> {
        let interest = Rc::new(Interest { is_wanted: Box::new(is_wanted), heard: Notify::new() });
        let mut interests = self.interests.borrow_mut();
        interests.retain(|interest| interest.strong_count() > 0);
        interests.push(Rc::downgrade(&interest));
        interest
    }

    fn hear(&self, message: Option<&[u8]>) {
        let interests = self.interests.borrow();
        let wanting = interests.iter().filter_map(Weak::upgrade).filter(|it| message.is_none_or(&it.is_wanted));
        wanting.for_each(|interest| interest.heard.notify_one());
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.notices.subscriptions.borrow_mut().remove(&self.channel);
        if let Some((link, _)) = self.sent.take() {
            link.send(&command(&[&b"UNSUBSCRIBE"[..], &self.channel]), Expect::Confirmations(1));
        }
    }
}

struct Hearing(Weak<Notices>);

impl Listener for Hearing {
    fn push(&self, frame: Frame) {
        let mut parts = frame.children().skip(1);
        if let (Some(notices), Some(channel), Some(message)) = (self.0.upgrade(), parts.next(), parts.next()) {
            let subscription = notices.subscriptions.borrow().get(channel.text()).and_then(Weak::upgrade);
            subscription.inspect(|subscription| subscription.hear(Some(message.text())));
        }
    }

    fn closed(&self) {
        let all = |notices: Rc<Notices>| notices.subscriptions.borrow().values().filter_map(Weak::upgrade).collect();
        self.0.upgrade().map_or_else(Vec::new, all).iter().for_each(|it: &Rc<Subscription>| it.hear(None));
    }
}
