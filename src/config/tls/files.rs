//! Certificates and keys, in PEM or DER.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{InconsistentKeys, RootCertStore};

use super::verify::Authorities;
use crate::config::given::Given;
use crate::config::{ConfigError, Result, text};

enum Contents {
    Pem(String),
    Der(Vec<u8>),
}

fn read(file: &Given) -> Result<Contents> {
    let bytes = file.file_bytes()?;
    let Ok(text) = text::decode(&bytes, &file.path()) else { return Ok(Contents::Der(bytes)) };
    // PEM pasted out of YAML keeps its indentation.
    Ok(Contents::Pem(text.lines().flat_map(|line| [line.trim(), "\n"]).collect()))
}

fn unusable(file: &Given, problem: &str) -> ConfigError {
    file.error(format_args!("{} {problem}", file.path().display()))
}

fn certificates(file: &Given) -> Result<Vec<CertificateDer<'static>>> {
    let chain = match read(file)? {
        Contents::Der(bytes) => vec![bytes.into()],
        Contents::Pem(text) => {
            let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>();
            chain.map_err(|_| unusable(file, "is damaged: a PEM section is cut off or is not base64"))?
        }
    };
    // This parser, unlike the one for a peer's certificate, also reads X.509 version 1.
    if chain.is_empty() || chain.iter().any(|certificate| webpki::anchor_from_trusted_cert(certificate).is_err()) {
        return Err(unusable(file, "holds no valid certificate in PEM or DER"));
    }
    Ok(chain)
}

fn private_key(file: &Given) -> Result<PrivateKeyDer<'static>> {
    let key = match read(file)? {
        Contents::Pem(text) if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") => {
            return Err(unusable(file, "holds an encrypted key; remove the passphrase with `openssl pkey`"));
        }
        Contents::Pem(text) => PrivateKeyDer::from_pem_slice(text.as_bytes()).ok(),
        Contents::Der(bytes) => PrivateKeyDer::try_from(bytes).ok(),
    };
    key.ok_or_else(|| unusable(file, "holds no private key in PEM or DER"))
}

/// Without a file of its own, the key is in the certificate's.
pub(super) fn identity(
    certificate: &Given,
    key: Option<&Given>,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    let chain = certificates(certificate)?;
    let key = key.unwrap_or(certificate);
    let signer = provider.key_provider.load_private_key(private_key(key)?).map_err(|_| {
        unusable(key, "holds an unsupported key; use RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519")
    })?;
    let identity = CertifiedKey::new(chain, signer);
    // Any other error means a certificate that rustls cannot inspect, such as version 1, but that a peer may accept.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        return Err(unusable(key, "holds a key that does not belong to the first certificate"));
    }
    Ok(Arc::new(identity.into()))
}

pub(super) fn authorities(file: &Given) -> Result<Authorities> {
    let own = certificates(file)?;
    Ok(Authorities { roots: roots(own.clone()), own })
}

pub(super) fn system_authorities() -> Option<Authorities> {
    let roots = roots(rustls_native_certs::load_native_certs().certs);
    (!roots.is_empty()).then_some(Authorities { roots, own: Vec::new() })
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    Arc::new(roots)
}
