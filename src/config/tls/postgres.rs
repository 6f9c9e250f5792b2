//! TLS towards Postgres, which checks as much of a certificate as libpq's `sslmode` asks for.

use std::sync::Arc;

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::verify::{BackendVerifier, Signed};
use super::{crypto_provider, files};
use crate::config::Result;
use crate::config::given::Given;

pub(in crate::config) enum Trust<'a> {
    Anyone,
    /// Any certificate from this CA file.
    Issuer(&'a Given),
    /// A certificate for the host, from this CA file or else from the system's.
    Name(Option<&'a Given>),
}

pub(in crate::config) fn towards_postgres(
    url: &Given,
    trust: Trust,
    [certificate, key]: [Option<Given>; 2],
    binds_channel: bool,
) -> Result<Arc<ClientConfig>> {
    let authorities = match trust {
        Trust::Anyone => None,
        Trust::Issuer(file) | Trust::Name(Some(file)) => Some(files::authorities(file)?),
        Trust::Name(None) => Some(
            files::system_authorities()
                .ok_or_else(|| url.error("this system has no root certificates; set sslrootcert"))?,
        ),
    };
    let algorithms = crypto_provider().signature_verification_algorithms;
    let verifier = PostgresVerifier {
        inner: BackendVerifier { authorities: authorities.map(Arc::new), names: Vec::new(), algorithms },
        checks_name: matches!(trust, Trust::Name(_)),
        binds_channel,
    };
    let builder = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| url.error(error))?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    Ok(Arc::new(match certificate {
        Some(file) => builder.with_client_cert_resolver(files::identity(&file, key.as_ref(), &crypto_provider())?),
        None => builder.with_no_client_auth(),
    }))
}

#[derive(Debug)]
struct PostgresVerifier {
    inner: BackendVerifier,
    checks_name: bool,
    /// Binding a sign-in to a certificate proves nothing unless the peer has its key, whoever issued it.
    binds_channel: bool,
}

impl ServerCertVerifier for PostgresVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verifier = BackendVerifier { names: vec![name.to_owned()], ..self.inner.clone() };
        match verifier.verify_server_cert(certificate, chain, name, ocsp, now) {
            // The name is checked last.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })) if !self.checks_name => {
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        if self.binds_channel {
            return verify_tls12_signature(message, by, signed, &self.inner.algorithms);
        }
        self.inner.verify_tls12_signature(message, by, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        if self.binds_channel {
            return verify_tls13_signature(message, by, signed, &self.inner.algorithms);
        }
        self.inner.verify_tls13_signature(message, by, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.inner.supported_verify_schemes()
    }
}
