//! Who may see key names, which can be session ids or people's addresses.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use subtle::ConstantTimeEq;

use crate::config::Secret;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyNames {
    Shown,
    NeedPassword,
    /// There is no password that could be given.
    NeedLoopback,
}

impl KeyNames {
    /// It is the listener that must be on loopback. A peer there proves nothing: a service mesh relays from it.
    pub fn for_request(headers: &HeaderMap, password: Option<&Secret>, listens_on_loopback: bool) -> Self {
        match password {
            Some(password) if gives(password, headers) => Self::Shown,
            Some(_) => Self::NeedPassword,
            None if listens_on_loopback && headers.get(header::HOST).is_none_or(names_loopback) => Self::Shown,
            None => Self::NeedLoopback,
        }
    }

    pub fn disclose(self, text: String) -> Option<String> {
        (self == Self::Shown).then_some(text)
    }
}

fn gives(password: &Secret, headers: &HeaderMap) -> bool {
    basic_password(headers).is_some_and(|given| given.ct_eq(password.expose()).into())
}

/// Of HTTP's Basic scheme, with any user name.
fn basic_password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let credentials = BASE64_STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    credentials.splitn(2, |&byte| byte == b':').nth(1).map(<[u8]>::to_vec)
}

/// A web page can reach loopback by pointing its own name there (DNS rebinding), but its requests carry that name.
fn names_loopback(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(is_loopback)
    })
}

pub fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}
