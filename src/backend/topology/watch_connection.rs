//! A connection of larder's own, on which it asks a server the same question again and again.

use std::io;

use bytes::Bytes;

use crate::backend::connecting::connection::{Connection, Route, auth_request};
use crate::backend::{Backend, Node};
use crate::config::Credentials;
use crate::resp::{Frame, command};

/// Of the users that have signed in, for one connection.
const MOST_USERS_TRIED: usize = 4;

pub struct WatchConnection {
    pub connection: Connection,
    /// The count of replacements from before it was opened.
    pub began: u64,
    user: Option<Credentials>,
    question: Bytes,
}

impl WatchConnection {
    /// Signs in as the first user that may ask `question`, and gives the answer. If none may, or the server has no
    /// such command, the question becomes `HELLO`, which tells the server's role and mode to anyone.
    pub async fn open(backend: &Backend, node: &Node, route: Route, question: Bytes) -> io::Result<(Self, Frame)> {
        let keyring = &backend.keyring;
        let began = backend.primaries.replacements();
        let mut connection = Connection::open(backend, node, route).await?;
        let candidates = keyring.candidates();
        let home = candidates.first().cloned().flatten();
        // `HELLO` needs no right, so this finds out whether the URL's user is still let in.
        if keyring.is_denied(home.as_ref(), node, &question) {
            let [signed_in, hello] =
                connection.ask([home.as_ref().map(auth_request), Some(command(&["HELLO"]))]).await?;
            keyring.note_home_attempt(node, &signed_in, &hello);
        }
        let hopeful = candidates.iter().filter(|user| !keyring.is_denied(user.as_ref(), node, &question));
        let attempts = hopeful.take(MOST_USERS_TRIED).map(|user| (user, question.clone()));
        let greetings = candidates.iter().take(MOST_USERS_TRIED).map(|user| (user, command(&["HELLO"])));
        let mut is_unknown = false;
        let mut refused = Vec::new();
        for (user, request) in attempts.chain(greetings) {
            let is_question = request == question;
            if is_question && is_unknown || refused.contains(&user) {
                continue;
            }
            let [signed_in, answer] = connection.ask([user.as_ref().map(auth_request), Some(request.clone())]).await?;
            // A server that lacks a command says so before it asks for a password.
            let is_telling =
                if is_question { signed_in.is_error() || !answer.is_error_with("ERR") } else { is_unknown };
            if is_telling && *user == home {
                keyring.note_home_attempt(node, &signed_in, &answer);
            }
            match user {
                Some(credentials) if signed_in.is_error() => {
                    keyring.note_refused(credentials);
                    refused.push(user);
                    continue;
                }
                Some(user) => keyring.note_accepted(user),
                None if answer.is_error_with("NOAUTH") => {
                    refused.push(user);
                    continue;
                }
                None => {}
            }
            if is_question && answer.is_error_with("NOPERM") {
                keyring.note_denied(user.as_ref(), node, &question);
            } else if is_question && answer.is_error_with("ERR") {
                is_unknown = true;
            } else {
                user.iter().filter(|_| is_question).for_each(|user| keyring.note_useful(user));
                return Ok((Self { connection, began, user: user.clone(), question: request }, answer));
            }
        }
        Err(io::Error::other("it accepts no credentials that larder has"))
    }

    /// Asks on `kept` if that still leads to the node's server, and otherwise on a new connection.
    pub async fn ask(backend: &Backend, node: &Node, kept: Option<Self>, question: Bytes) -> io::Result<(Self, Frame)> {
        match kept.filter(|kept| !backend.primaries.is_replaced(node, kept.began)) {
            Some(mut kept) => kept.ask_again().await.map(|answer| (kept, answer)),
            None => Self::open(backend, node, Route::Usual, question).await,
        }
    }

    /// Asks something else, unless the server has lately refused that.
    pub async fn ask_aside(&mut self, backend: &Backend, node: &Node, request: Bytes) -> Option<Frame> {
        if backend.keyring.is_denied(self.user.as_ref(), node, &request) {
            return None;
        }
        let answer = self.connection.ask_one(request.clone()).await.ok()?;
        if answer.is_error_with("NOPERM") {
            backend.keyring.note_denied(self.user.as_ref(), node, &request);
        }
        answer.ok().ok()
    }

    /// Fails once its user has lost the right.
    pub async fn ask_again(&mut self) -> io::Result<Frame> {
        let answer = self.connection.ask_one(self.question.clone()).await?;
        let is_denied = answer.is_error_with("NOPERM") || answer.is_error_with("NOAUTH");
        if is_denied { Err(io::Error::other(answer.string())) } else { Ok(answer) }
    }
}
