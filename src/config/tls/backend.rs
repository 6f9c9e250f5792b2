//! Which name to ask a back end's server for, and which names its certificate may have.
//!
//! A hosted service has one certificate, for its own name, and lists its nodes by address. So that name stands in for
//! an address and for the URL's host. A node that is listed by a name of its own must have a certificate for that.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use rustls::ClientConfig;
use rustls::pki_types::{InvalidDnsNameError, ServerName};

use super::verify::BackendVerifier;

const MOST_HOSTS: usize = 1024;

/// A configuration, and the name to send as SNI.
type ForHost = (Arc<ClientConfig>, ServerName<'static>);

#[derive(Debug)]
pub struct BackendTls {
    config: ClientConfig,
    verifier: BackendVerifier,
    url_hosts: Vec<ServerName<'static>>,
    /// `backend-tls-name`.
    given_name: Option<ServerName<'static>>,
    /// Whether the URL's hosts are Sentinels, whose names are not the data servers'.
    lists_sentinels: bool,
    /// Kept, since rustls resumes a session only under the verifier that began it.
    hosts: Mutex<HashMap<String, ForHost>>,
}

impl BackendTls {
    pub(super) fn new(
        config: ClientConfig,
        verifier: BackendVerifier,
        url_hosts: Vec<ServerName<'static>>,
        given_name: Option<ServerName<'static>>,
        lists_sentinels: bool,
    ) -> Self {
        Self { config, verifier, url_hosts, given_name, lists_sentinels, hosts: Mutex::default() }
    }

    pub fn for_host(&self, host: &str) -> Result<ForHost, InvalidDnsNameError> {
        let mut hosts = self.hosts.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = hosts.get(host) {
            return Ok(known.clone());
        } else if hosts.len() >= MOST_HOSTS {
            hosts.clear();
        }
        let made = self.configure(ServerName::try_from(host.to_owned())?);
        hosts.insert(host.to_owned(), made.clone());
        Ok(made)
    }

    fn configure(&self, dialled: ServerName<'static>) -> ForHost {
        let is_address = |name: &ServerName| matches!(name, ServerName::IpAddress(_));
        let stand_ins = match &self.given_name {
            _ if !is_address(&dialled) && !self.url_hosts.contains(&dialled) => &[],
            Some(name) => std::slice::from_ref(name),
            None => &self.url_hosts[..],
        };
        let keeps_its_name = self.lists_sentinels && (self.given_name.is_none() || !is_address(&dialled));
        let sent = stand_ins.first().filter(|name| !keeps_its_name && !is_address(name)).unwrap_or(&dialled).clone();
        let names = [&[dialled], stand_ins].concat();
        let mut config = self.config.clone();
        config.dangerous().set_certificate_verifier(Arc::new(BackendVerifier { names, ..self.verifier.clone() }));
        config.resumption = Default::default();
        (Arc::new(config), sent)
    }
}
