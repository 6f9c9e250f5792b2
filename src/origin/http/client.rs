//! Sending a request, and following its redirects.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::SystemTime;

use foldhash::HashSet;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderName, HeaderValue, IF_NONE_MATCH, LOCATION};
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, redirect};
use tokio::sync::OnceCell;
use url::{Host, Url};

use super::validators::ETag;
use super::{FetchError, Freshness, off_thread};
use crate::config::{Origin, OriginRequest, crypto_provider};

const MAX_REDIRECTS: usize = 10;

/// Built at first use: most proxies never fetch, and need not hold the system's certificates.
#[derive(Default)]
pub struct Clients {
    plain_loopback: OnceCell<Client>,
    secure_loopback: OnceCell<Client>,
    remote: OnceCell<Client>,
    /// The origins whose last request got a response, so that a connection to them may be in a pool.
    answering: RefCell<HashSet<url::Origin>>,
}

impl Clients {
    /// The first response that is not a redirect, and what those before it said of their lifetimes.
    pub async fn fetch(
        &self,
        request: &OriginRequest,
        origin: &Origin,
        known: Option<&ETag>,
    ) -> Result<(Response, Vec<Freshness>), FetchError> {
        let OriginRequest { mut method, mut url, mut body } = request.clone();
        let loopback = is_loopback(&url);
        let (cell, needs_roots) = match url.scheme() {
            "http" if loopback => (&self.plain_loopback, false),
            _ if loopback => (&self.secure_loopback, true),
            _ => (&self.remote, true),
        };
        let client = cell.get_or_try_init(|| off_thread(move || build(loopback, needs_roots))).await?;
        let headers = rule_headers(origin)?;
        let mut redirects = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let condition = HeaderMap::from_iter(known.and_then(|etag| Some((IF_NONE_MATCH, etag.at(&url)?.clone()))));
            let request = || {
                let request = client.request(method.clone(), url.clone());
                let request = request.headers(headers.clone()).headers(condition.clone());
                if let Some(body) = &body { request.body(body.clone()) } else { request }
            };
            let response = self.send(url.origin(), request).await.map_err(FetchError::from_request)?;
            let location = match (response.status().as_u16(), response.headers().get(LOCATION)) {
                (301 | 302 | 303 | 307 | 308, Some(location)) => String::from_utf8_lossy(location.as_bytes()),
                _ => return Ok((response, redirects)),
            };
            redirects.extend(Freshness::of_redirect(response.status(), response.headers(), SystemTime::now()));
            let target = url.join(&location).map_err(|_| FetchError::new("the origin's redirect is not a URL"))?;
            url = within_origin(&url, target, "redirect")?;
            // Browsers drop the body after 301 and 302 too, but a search without it would be for another range.
            if response.status() == StatusCode::SEE_OTHER {
                method = Method::GET;
                body = None;
            }
        }
        Err(FetchError::new(format!("the origin redirected more than {MAX_REDIRECTS} times")))
    }

    /// An origin may close an idle connection just as it is reused, which deserves a second try.
    async fn send(&self, origin: url::Origin, request: impl Fn() -> RequestBuilder) -> reqwest::Result<Response> {
        let response = match request().send().await {
            Err(error) if self.answering.borrow_mut().remove(&origin) && !error.is_connect() => {
                request().send().await?
            }
            outcome => outcome?,
        };
        self.answering.borrow_mut().insert(origin);
        Ok(response)
    }
}

/// `target` with the credentials of `home`. Elsewhere it would get the rule's headers, and could be any internal host.
pub fn within_origin(home: &Url, target: Url, what: &str) -> Result<Url, FetchError> {
    if target.scheme() != home.scheme() || target.origin() != home.origin() {
        return Err(FetchError::new(format!("the origin's {what} leads to another origin (scheme, host or port)")));
    }
    let mut url = home.clone();
    url.set_path(target.path());
    url.set_query(target.query());
    Ok(url)
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => IpAddr::V6(address).to_canonical().is_loopback(),
        None => false,
    }
}

fn rule_headers(origin: &Origin) -> Result<HeaderMap, FetchError> {
    let mut headers = HeaderMap::new();
    for (name, value) in &origin.headers {
        let invalid = || FetchError::new(format!("the rule's header {name:?} is not valid in HTTP"));
        let mut value = HeaderValue::from_bytes(value.expose()).map_err(|_| invalid())?;
        value.set_sensitive(true);
        headers.append(HeaderName::try_from(name).map_err(|_| invalid())?, value);
    }
    Ok(headers)
}

fn build(loopback: bool, needs_roots: bool) -> Result<Client, FetchError> {
    let tls = tls(needs_roots).map_err(|error| FetchError::new(format!("cannot set up TLS: {error}")))?;
    let builder = Client::builder()
        .user_agent(concat!("larder/", env!("CARGO_PKG_VERSION")))
        .default_headers(HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))]))
        .redirect(redirect::Policy::none())
        .tls_backend_preconfigured(tls);
    // `HTTP_PROXY` and its kin do not apply to loopback: a proxy's own is not ours.
    if loopback { builder.no_proxy() } else { builder }.build().map_err(FetchError::from_request)
}

/// Unlike reqwest's own setup, this one allows a system without certificates, where plain HTTP must still work.
fn tls(needs_roots: bool) -> Result<rustls::ClientConfig, rustls::Error> {
    let mut roots = rustls::RootCertStore::empty();
    if needs_roots {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = rustls::ClientConfig::builder_with_provider(crypto_provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_is_loopback() {
        let loopback = |host| is_loopback(&format!("http://{host}/").parse().unwrap());
        assert!(["LOCALHOST", "api.localhost.", "127.1.2.3", "[::1]", "[::ffff:127.0.0.1]"].into_iter().all(loopback));
        assert!(!["localhost.example", "notlocalhost", "192.0.2.1", "[2001:db8::1]"].into_iter().any(loopback));
    }
}
