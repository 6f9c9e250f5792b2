//! Checks of a peer's certificate.
//!
//! They are the web's, with two allowances for what Redis installations use, both only under the operator's own CA file.
//! A certificate that is itself in that file is trusted for any host, although `openssl req -x509` marks it as a CA. And
//! a back end's certificate that lists no host names, as Redis's own script makes them, is good for its common name.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;

pub(super) type Signed = Result<HandshakeSignatureValid, Error>;

#[derive(Debug)]
pub(super) struct Authorities {
    pub roots: Arc<RootCertStore>,
    /// The operator's CA file. Empty when the roots are the system's.
    pub own: Vec<CertificateDer<'static>>,
}

impl Authorities {
    fn holds(&self, certificate: &CertificateDer) -> bool {
        self.own.iter().any(|own| own == certificate)
    }

    /// Passes a certificate from the CA file whose fault is being a CA, or that its issuer is not there too. webpki has
    /// checked its dates by then.
    fn excuse(&self, certificate: &CertificateDer, error: Error) -> Result<(), Error> {
        let is_minor = matches!(cause(&error), Some(webpki::Error::CaUsedAsEndEntity))
            || error == CertificateError::UnknownIssuer.into();
        if is_minor && self.holds(certificate) { Ok(()) } else { Err(explain(error)) }
    }
}

fn common_name(certificate: &CertificateDer) -> Option<String> {
    let certificate = x509_cert::Certificate::from_der(certificate).ok()?;
    Some(certificate.tbs_certificate().subject().common_name().ok()??.value().into_owned())
}

fn covers(common_name: &str, host: &ServerName) -> bool {
    let text = host.to_str();
    match (common_name.strip_prefix("*."), text.split_once('.'), host) {
        (Some(domain), Some((_, parent)), ServerName::DnsName(_)) => domain.eq_ignore_ascii_case(parent),
        _ => common_name.eq_ignore_ascii_case(&text),
    }
}

fn cause(error: &Error) -> Option<&webpki::Error> {
    match error {
        Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    }
}

fn explain(error: Error) -> Error {
    let remedy = match cause(&error) {
        Some(webpki::Error::UnsupportedCertVersion) => {
            "the peer's certificate is X.509 version 1; issue it again with an extension such as subjectAltName"
        }
        Some(webpki::Error::CaUsedAsEndEntity) => {
            "the peer's certificate is self-signed or a CA, and not in the CA file"
        }
        _ => return error,
    };
    Error::General(remedy.to_owned())
}

#[derive(Clone, Debug)]
pub(super) struct BackendVerifier {
    /// None accepts any peer, even one whose certificate rustls cannot read.
    pub authorities: Option<Arc<Authorities>>,
    /// The certificate must have one of these. The host that was dialled comes first.
    pub names: Vec<ServerName<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl BackendVerifier {
    fn verify_name(&self, certificate: &CertificateDer, authorities: &Authorities) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let verdicts = self.names.iter().map(|name| verify_server_name(&parsed, name));
        let verdict = verdicts.min_by_key(Result::is_err).unwrap_or(Err(CertificateError::NotValidForName.into()));
        match verdict {
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { expected, presented }))
                if presented.is_empty() && !authorities.own.is_empty() =>
            {
                let presented = Vec::from_iter(common_name(certificate));
                if presented.iter().any(|common| self.names.iter().any(|name| covers(common, name))) {
                    return Ok(());
                }
                Err(CertificateError::NotValidForNameContext { expected, presented }.into())
            }
            verdict => verdict,
        }
    }

    fn if_verifying(&self, check: impl FnOnce() -> Signed) -> Signed {
        if self.authorities.is_some() { check() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}

impl ServerCertVerifier for BackendVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _sent_name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(authorities) = &self.authorities else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate).map_err(explain)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &authorities.roots, intermediates, now, self.algorithms.all)
            .or_else(|error| authorities.excuse(certificate, error))?;
        if !authorities.holds(certificate) {
            self.verify_name(certificate, authorities)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.if_verifying(|| verify_tls12_signature(message, by, signed, &self.algorithms))
    }

    fn verify_tls13_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.if_verifying(|| verify_tls13_signature(message, by, signed, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[derive(Debug)]
pub(super) struct ClientVerifier {
    authorities: Authorities,
    standard: Arc<dyn ClientCertVerifier>,
}

impl ClientVerifier {
    pub fn new(authorities: Authorities, provider: Arc<CryptoProvider>) -> Result<Self, VerifierBuilderError> {
        let standard = WebPkiClientVerifier::builder_with_provider(authorities.roots.clone(), provider).build()?;
        Ok(Self { authorities, standard })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.standard
            .verify_client_cert(certificate, intermediates, now)
            .or_else(|error| self.authorities.excuse(certificate, error).map(|()| ClientCertVerified::assertion()))
    }

    fn verify_tls12_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.standard.verify_tls12_signature(message, by, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], by: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.standard.verify_tls13_signature(message, by, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
