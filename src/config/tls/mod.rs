//! rustls configurations for both directions.

mod backend;
mod files;
mod postgres;
mod verify;

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};

use super::catalog::{self, Setting};
use super::layers::Layers;
use super::{Address, Backend, ConfigError, Result, Target};
pub use backend::BackendTls;
pub(super) use postgres::{Trust, towards_postgres};
use verify::{BackendVerifier, ClientVerifier};

pub(super) fn towards_clients(layers: &Layers) -> Result<Option<Arc<ServerConfig>>> {
    let Some(certificate) = layers.optional(catalog::TLS_CERT) else {
        refuse(layers, &[catalog::TLS_KEY, catalog::TLS_CLIENT_CA], "this needs `tls-cert`")?;
        return Ok(None);
    };
    let identity = files::identity(certificate, layers.optional(catalog::TLS_KEY), &crypto_provider())?;
    let builder = ServerConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(ConfigError::new)?;
    let builder = match layers.optional(catalog::TLS_CLIENT_CA) {
        None => builder.with_no_client_auth(),
        Some(file) => {
            let verifier = ClientVerifier::new(files::authorities(file)?, crypto_provider());
            builder.with_client_cert_verifier(Arc::new(verifier.map_err(|error| file.error(error))?))
        }
    };
    Ok(Some(Arc::new(builder.with_cert_resolver(identity))))
}

pub(super) fn towards_backend(layers: &Layers, backend: &Backend) -> Result<Option<Arc<BackendTls>>> {
    let verify = layers.value(catalog::BACKEND_TLS_VERIFY).switch()?;
    if !backend.tls {
        // Ignoring these would send in the clear what the operator believes to be encrypted.
        let settings =
            [catalog::BACKEND_TLS_CA, catalog::BACKEND_TLS_CERT, catalog::BACKEND_TLS_KEY, catalog::BACKEND_TLS_NAME];
        refuse(layers, &settings, "this needs a back end reached over TLS, such as rediss://host:port")?;
        return Ok(None);
    }
    let authorities = match layers.optional(catalog::BACKEND_TLS_CA) {
        _ if !verify => None,
        Some(file) => Some(files::authorities(file)?),
        None => Some(files::system_authorities().ok_or_else(|| {
            layers.value(catalog::BACKEND).error("this system has no root certificates; set `backend-tls-ca`")
        })?),
    };
    let url_hosts = hosts(&backend.target);
    let given_name = layers
        .optional(catalog::BACKEND_TLS_NAME)
        .map(|name| ServerName::try_from(name.text.trim().to_owned()).map_err(|_| name.expected("a host name")));
    let verifier = BackendVerifier {
        authorities: authorities.map(Arc::new),
        names: Vec::new(),
        algorithms: crypto_provider().signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(ConfigError::new)?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier.clone()));
    let config = match layers.optional(catalog::BACKEND_TLS_CERT) {
        Some(certificate) => {
            let key = layers.optional(catalog::BACKEND_TLS_KEY);
            builder.with_client_cert_resolver(files::identity(certificate, key, &crypto_provider())?)
        }
        None => {
            refuse(layers, &[catalog::BACKEND_TLS_KEY], "this needs `backend-tls-cert`")?;
            builder.with_no_client_auth()
        }
    };
    let lists_sentinels = matches!(backend.target, Target::Sentinel { .. });
    Ok(Some(Arc::new(BackendTls::new(config, verifier, url_hosts, given_name.transpose()?, lists_sentinels))))
}

fn hosts(target: &Target) -> Vec<ServerName<'static>> {
    let addresses = match target {
        Target::Embedded => &[],
        Target::Server(address) => std::slice::from_ref(address),
        Target::Sentinel { sentinels, .. } => sentinels,
    };
    let host = |address: &Address| match address {
        Address::Tcp { host, .. } => ServerName::try_from(host.clone()).ok(),
        Address::Unix(_) => None,
    };
    addresses.iter().filter_map(host).collect()
}

/// The cryptography behind every TLS connection.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is small and quick to build")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn refuse(layers: &Layers, settings: &[&Setting], problem: &str) -> Result<()> {
    settings.iter().find_map(|setting| layers.optional(setting)).map_or(Ok(()), |given| Err(given.error(problem)))
}
