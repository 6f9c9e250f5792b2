//! Signing in.

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use bytes::Bytes;
use subtle::ConstantTimeEq;

use super::consents::ask_or_recall;
use crate::backend::{Identity, auth_request, is_unavailable, refusal_of_auth};
use crate::config::{Credentials, Secret};
use crate::resp::{Args, Frame, Request, command};
use crate::session::Reply;
use crate::session::client::Client;

/// Redis hangs up on anything longer from a connection that has not signed in.
const LONGEST_CREDENTIAL: usize = 16 * 1024;
const MOST_PROVEN: usize = 1024;
const DEFAULT_USER: &[u8] = b"default";

pub fn not_admitted(client: &Client) -> Frame {
    if let Some(refusal) = client.router().backend.keyring.home_refusal().filter(|_| is_past_the_gate(client)) {
        return refusal;
    }
    Frame::from_error(if client.context.settings.password.is_some() || is_past_the_gate(client) {
        "NOAUTH Authentication required."
    } else {
        "DENIED larder is in protected mode, and this client is on another host. Sign in with AUTH as a back-end user that \
         has a password, or start larder with --password, or with --protected-mode no if the network is trusted."
    })
}

/// Whether larder itself demands nothing more of this client.
fn is_past_the_gate(client: &Client) -> bool {
    client.signed_in.get() || !client.is_guarded()
}

/// `INFO larder` still answers while the credentials in the URL are wrong, since it helps to find that out.
pub fn is_diagnosing(client: &Client, args: Args<'_>) -> bool {
    let is_own_section = args.len() == 2 && args.is(0, "INFO") && args.is(1, "larder");
    is_own_section && is_past_the_gate(client) && !client.router().backend.wants_password()
}

fn wrong_password() -> Frame {
    Frame::from_error("WRONGPASS invalid username-password pair or user is disabled.")
}

pub async fn auth(client: &Client, request: &Request) -> Reply {
    let args = request.args();
    match args.len() {
        2 => sign_in(client, None, args.at(1)).await?,
        3 => sign_in(client, Some(args.at(1)), args.at(2)).await?,
        _ => return Err(Frame::from_error("ERR syntax error")),
    }
    Ok(Frame::ok_reply())
}

pub async fn sign_in(client: &Client, user: Option<&[u8]>, password: &[u8]) -> Result<(), Frame> {
    let backend = &client.router().backend;
    let own_password =
        client.context.settings.current_password().filter(|_| user.is_none_or(|user| user == DEFAULT_USER));
    let is_for_home = own_password.is_some();
    let credentials = match own_password {
        Some(expected) if bool::from(expected.expose().ct_eq(password)) => backend.home().credentials,
        Some(_) => return Err(wrong_password()),
        None => {
            let credentials = Credentials { user: user.map(<[u8]>::to_vec), password: Secret::new(password) };
            let is_given = |home: Credentials| {
                home.user.as_deref().unwrap_or(DEFAULT_USER) == user.unwrap_or(DEFAULT_USER)
                    && bool::from(home.password.expose().ct_eq(password))
            };
            let verifying = verify(client, &credentials);
            // Only the URL's credentials are tried again and again, so only they are known to have stood until an outage.
            let is_watched = backend.keyring.home().is_some_and(is_given) && !backend.keyring.is_home_refused();
            let request = [&auth_request(&credentials)[..], &[client.is_guarded().into()]].concat();
            if is_watched { ask_or_recall(client, &request, verifying).await } else { verifying.await }?;
            Some(credentials)
        }
    };
    // With no credentials, the URL's user is a `default` that takes any password.
    let current = backend.keyring.current(credentials.as_ref());
    let request = current.as_ref().map_or_else(|| command(&["AUTH", "default", ""]), auth_request);
    client.pin.tell(&request).await.map_err(|error| client.refuse_pipeline(error))?;
    let tenant = client.context.services.tenant(Identity { credentials, ..client.tenant().identity().clone() });
    if tenant.is_revoked() {
        tenant.forget_failures();
    }
    client.switch(tenant, client.protocol());
    client.signed_in.set(true);
    client.came_too_late.set(is_for_home && backend.keyring.is_home_refused());
    Ok(())
}

async fn verify(client: &Client, credentials: &Credentials) -> Reply {
    let user = credentials.user.as_deref().unwrap_or(DEFAULT_USER);
    if user.len().max(credentials.password.expose().len()) > LONGEST_CREDENTIAL {
        return Err(wrong_password());
    }
    try_password(client, &auth_request(credentials)).await?;
    if client.is_guarded() && !proven().contains(credentials) {
        // A `nopass` user accepts any password, which proves nothing.
        let guess = hex::encode(fastrand::u128(..).to_be_bytes());
        match try_password(client, &command(&[b"AUTH", user, guess.as_bytes()])).await {
            Err(refusal) if refusal.is_error_with("WRONGPASS") => {}
            Err(failure) if is_unavailable(&failure.0) => return Err(failure),
            _ => return Err(wrong_password()),
        }
        let mut proven = proven();
        if proven.len() >= MOST_PROVEN {
            proven.clear();
        }
        proven.insert(credentials.clone());
    }
    client.router().backend.keyring.note_accepted(credentials);
    Ok(Frame::ok_reply())
}

async fn try_password(client: &Client, request: &Bytes) -> Result<(), Frame> {
    let passwords = &client.context.passwords;
    let began = Instant::now();
    let mut reply = passwords.try_password(request).await.map_err(|error| client.refuse_pipeline(error))?;
    // Redis closes that connection when it deletes whichever user was last tried on it.
    if is_unavailable(&reply.0) && began.elapsed() < client.router().backend.timeout {
        reply = passwords.try_password(request).await.map_err(|error| client.refuse_pipeline(error))?;
    }
    match reply.ok() {
        Ok(_) => Ok(()),
        Err(failure) if is_unavailable(&failure.0) => Err(failure),
        Err(refusal) => Err(Frame::from_error(refusal_of_auth(&refusal))),
    }
}

/// Credentials that are known to hold a real password. Each test of that shows in the back end's
/// `ACL LOG` as a failed sign-in, so it is not repeated for every connection.
fn proven() -> MutexGuard<'static, HashSet<Credentials>> {
    static PROVEN: LazyLock<Mutex<HashSet<Credentials>>> = LazyLock::new(Mutex::default);
    PROVEN.lock().unwrap_or_else(PoisonError::into_inner)
}
