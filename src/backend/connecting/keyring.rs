//! The credentials that larder's own connections sign in with.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::backend::{Node, is_unavailable, refusal_of_auth, unavailable};
use crate::config::{Credentials, PasswordFile, Secret};
use crate::resp::Frame;

const MOST_GUESTS: usize = 32;
/// Each denial shows in the server's `ACL LOG`, so the question is not put again for this long.
const DENIAL_MEMORY: Duration = Duration::from_secs(60);

const HOME_REFUSED: &str = "it refused the credentials in --backend";

/// A user, a server, and a request.
type Denial = (Option<Vec<u8>>, Node, Bytes);

pub struct Keyring {
    /// The URL's, as they were at the start. They name that user for as long as larder runs.
    home: Option<Credentials>,
    file: Option<Arc<PasswordFile>>,
    renewals: AtomicU64,
    /// Whether `Memory::home_refusal` is set, which each new client asks.
    is_home_refused: AtomicBool,
    has_guests: AtomicBool,
    memory: Mutex<Memory>,
}

struct Memory {
    /// The URL user's password that the server last accepted.
    accepted: Option<Secret>,
    /// Why the latest new connection could not act as the URL's user.
    home_refusal: Option<Frame>,
    /// What clients signed in with, for when the URL's user may not watch the server. The likeliest come first.
    guests: VecDeque<Credentials>,
    denials: HashMap<Denial, Instant>,
}

impl Keyring {
    pub fn new(home: Option<Credentials>, file: Option<Arc<PasswordFile>>) -> Self {
        let accepted = home.as_ref().map(|home| home.password.clone());
        let memory =
            Mutex::new(Memory { accepted, home_refusal: None, guests: VecDeque::new(), denials: HashMap::new() });
        Self {
            home,
            file,
            renewals: AtomicU64::new(0),
            is_home_refused: false.into(),
            has_guests: false.into(),
            memory,
        }
    }

    pub fn is_home(&self, credentials: Option<&Credentials>) -> bool {
        credentials.is_none() || credentials == self.home.as_ref()
    }

    /// The URL's user, with the password that its file holds now.
    pub fn home(&self) -> Option<Credentials> {
        self.home.as_ref().map(|home| home.renewed(self.file.as_deref()))
    }

    /// What to send for an identity's credentials.
    pub fn current(&self, credentials: Option<&Credentials>) -> Option<Credentials> {
        if self.is_home(credentials) { self.home() } else { credentials.cloned() }
    }

    /// Rises when the server first accepts a new password for the URL's user. Some services close a connection
    /// when the token that it signed in with expires, so older ones are opened again before that.
    pub fn renewals(&self) -> u64 {
        self.renewals.load(Ordering::Relaxed)
    }

    pub fn is_home_refused(&self) -> bool {
        self.is_home_refused.load(Ordering::Relaxed)
    }

    /// The error for a client that would act as the URL's user, while the server would refuse a new connection that.
    pub fn home_refusal(&self) -> Option<Frame> {
        self.memory().home_refusal.clone()
    }

    /// Takes a new connection's replies to the URL's `AUTH`, if it has one, and to a request behind it.
    pub(in crate::backend) fn note_home_attempt(&self, node: &Node, signed_in: &Frame, answer: &Frame) {
        let refusal = if signed_in.is_error_with("WRONGPASS") || signed_in.string().contains("invalid password") {
            Some(unavailable(node, home_refused(signed_in)))
        } else if signed_in.is_error() {
            // A service that throttles sign-ins has said nothing about these credentials.
            return;
        } else {
            answer.is_error_with("NOAUTH").then(|| Frame::from_error("NOAUTH Authentication required."))
        };
        let mut memory = self.memory();
        self.is_home_refused.store(refusal.is_some(), Ordering::Relaxed);
        memory.home_refusal = refusal;
    }

    /// Whether any client has signed in with credentials of its own.
    pub fn has_guests(&self) -> bool {
        self.has_guests.load(Ordering::Relaxed)
    }

    /// What clients have lately signed in with.
    pub fn guests(&self) -> Vec<Credentials> {
        self.memory().guests.iter().cloned().collect()
    }

    pub fn note_accepted(&self, credentials: &Credentials) {
        let is_home = self.home().as_ref() == Some(credentials);
        let mut memory = self.memory();
        if is_home {
            if memory.accepted.replace(credentials.password.clone()).as_ref() != Some(&credentials.password) {
                self.renewals.fetch_add(1, Ordering::Relaxed);
            }
        } else if !memory.guests.contains(credentials) {
            // Behind the first, which may be the only one with the rights to watch.
            let place = memory.guests.len().min(1);
            memory.guests.insert(place, credentials.clone());
            memory.guests.truncate(MOST_GUESTS);
            self.has_guests.store(true, Ordering::Relaxed);
        }
    }

    pub(in crate::backend) fn note_refused(&self, credentials: &Credentials) {
        self.memory().guests.retain(|guest| guest != credentials);
    }

    pub(in crate::backend) fn note_useful(&self, credentials: &Credentials) {
        let guests = &mut self.memory().guests;
        if let Some(guest) = guests.iter().position(|guest| guest == credentials).and_then(|at| guests.remove(at)) {
            guests.push_front(guest);
        }
    }

    pub(in crate::backend) fn note_denied(&self, credentials: Option<&Credentials>, node: &Node, request: &Bytes) {
        let denials = &mut self.memory().denials;
        denials.retain(|_, when| when.elapsed() < DENIAL_MEMORY);
        denials.insert(denial(credentials, node, request), Instant::now());
    }

    pub(in crate::backend) fn is_denied(
        &self,
        credentials: Option<&Credentials>,
        node: &Node,
        request: &Bytes,
    ) -> bool {
        self.memory().denials.get(&denial(credentials, node, request)).is_some_and(|at| at.elapsed() < DENIAL_MEMORY)
    }

    /// Those to watch the server with, in the order to try them. None is not signing in.
    pub(in crate::backend) fn candidates(&self) -> Vec<Option<Credentials>> {
        [self.home()].into_iter().chain(self.guests().into_iter().map(Some)).collect()
    }

    /// The URL's user, or without one the client that is likeliest to have rights.
    pub(in crate::backend) fn likeliest(&self) -> Option<Credentials> {
        self.home().or_else(|| self.memory().guests.front().cloned())
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(in crate::backend) fn home_refused(reply: &Frame) -> String {
    format!("{HOME_REFUSED}: {}", refusal_of_auth(reply))
}

/// Whether a request failed because its connection could not sign in.
pub fn is_refusal_of_credentials(reply: &Frame) -> bool {
    reply.is_error_with("NOAUTH")
        || reply.is_error_with("WRONGPASS")
        || is_unavailable(&reply.0) && reply.string().contains(HOME_REFUSED)
}

fn denial(credentials: Option<&Credentials>, node: &Node, request: &Bytes) -> Denial {
    (credentials.and_then(|credentials| credentials.user.clone()), node.clone(), request.clone())
}
