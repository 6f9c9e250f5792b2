//! Answering Postgres's request for a password.

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc5912 as oid;

use super::connection::{Connection, Incoming};
use crate::config::{Host, PostgresServer};
use crate::follow::error::{Error, Result};

pub async fn sign_in(
    connection: &mut Connection,
    server: &PostgresServer,
    host: &Host,
    certificate: Option<&[u8]>,
) -> Result<()> {
    let password = || server.password(host).ok_or_else(|| Error::new("the server wants a password, and none is given"));
    match (reply(connection).await?, certificate) {
        (Message::AuthenticationSasl(_), Some(certificate)) if server.requires_channel_binding => {
            let binding = ChannelBinding::tls_server_end_point(fingerprint(certificate)?);
            scram(connection, SCRAM_SHA_256_PLUS, ScramSha256::new(password()?.expose(), binding)).await?;
        }
        _ if server.requires_channel_binding => {
            return Err(Error::new("channel_binding=require needs a server with TLS and SCRAM"));
        }
        (Message::AuthenticationOk, _) => return Ok(()),
        (Message::AuthenticationSasl(_), _) => {
            let exchange = ScramSha256::new(password()?.expose(), ChannelBinding::unsupported());
            scram(connection, SCRAM_SHA_256, exchange).await?;
        }
        (Message::AuthenticationMd5Password(request), _) => {
            let hash = md5_hash(server.user.as_bytes(), password()?.expose(), request.salt());
            connection.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
        }
        (Message::AuthenticationCleartextPassword, _) => {
            let password = password()?;
            connection.send(|out| frontend::password_message(password.expose(), out)).await?;
        }
        _ => return Err(Error::new("larder signs in only by password or certificate")),
    }
    matches!(reply(connection).await?, Message::AuthenticationOk).then_some(()).ok_or_else(Error::unexpected)
}

async fn scram(connection: &mut Connection, mechanism: &str, mut exchange: ScramSha256) -> Result<()> {
    connection.send(|out| frontend::sasl_initial_response(mechanism, exchange.message(), out)).await?;
    let Message::AuthenticationSaslContinue(challenge) = reply(connection).await? else {
        return Err(Error::unexpected());
    };
    exchange.update(challenge.data())?;
    connection.send(|out| frontend::sasl_response(exchange.message(), out)).await?;
    let Message::AuthenticationSaslFinal(proof) = reply(connection).await? else { return Err(Error::unexpected()) };
    Ok(exchange.finish(proof.data())?)
}

async fn reply(connection: &mut Connection) -> Result<Message> {
    match connection.receive().await? {
        Incoming::Message(Message::ErrorResponse(body)) => Err(body.into()),
        Incoming::Message(message) => Ok(message),
        _ => Err(Error::unexpected()),
    }
}

/// RFC 5929: the certificate's hash, by the function of its own signature, or by SHA-256 in place of a weak one.
fn fingerprint(certificate: &[u8]) -> Result<Vec<u8>> {
    let algorithm = Certificate::from_der(certificate).map_err(Error::new)?.signature_algorithm().oid;
    Ok(match algorithm {
        oid::SHA_384_WITH_RSA_ENCRYPTION | oid::ECDSA_WITH_SHA_384 => Sha384::digest(certificate).to_vec(),
        oid::SHA_512_WITH_RSA_ENCRYPTION | oid::ECDSA_WITH_SHA_512 => Sha512::digest(certificate).to_vec(),
        _ => Sha256::digest(certificate).to_vec(),
    })
}
