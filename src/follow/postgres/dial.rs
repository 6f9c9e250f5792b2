//! Opening a connection to the primary among a URL's hosts.

use std::time::Duration;

use postgres_protocol::message::frontend;
use rustls::pki_types::{CertificateDer, ServerName};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::Connection;
use super::sign_in::sign_in;
use crate::config::{Address, Host, PostgresServer, SslMode};
use crate::follow::error::{Error, Result, code};

/// Only this finds a dead server during a command that has no time limit.
const KEEPALIVE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Mode {
    Queries,
    Replication,
}

impl Mode {
    fn settings(self) -> &'static [(&'static str, &'static str)] {
        match self {
            // Compiling the catalog query would take far longer than running it.
            Self::Queries => &[("jit", "off")],
            // Postgres frees the slot of a reader that has been silent for this long, as when its machine has died.
            Self::Replication => &[
                ("replication", "database"),
                ("wal_sender_timeout", "6s"),
                ("statement_timeout", "0"),
                ("lock_timeout", "0"),
            ],
        }
    }
}

/// Postgres would refuse to send text that is not UTF-8 from a database without an encoding.
const FIRST_QUERY: &str = "SELECT pg_is_in_recovery(), CASE current_setting('server_encoding') \
    WHEN 'SQL_ASCII' THEN set_config('client_encoding', 'SQL_ASCII', false) END";

pub async fn connect(server: &PostgresServer, mode: Mode) -> Result<Connection> {
    let mut failures = Vec::new();
    for host in &server.hosts {
        let outcome = tokio::time::timeout(server.connect_timeout, connect_to_primary(server, host, mode)).await;
        match outcome.unwrap_or_else(|_| Err(Error::new("no answer within connect_timeout"))) {
            Ok(connection) => return Ok(connection),
            Err(error) => failures.push((error.code, format!("{}: {}", host.address, error.message))),
        }
    }
    let (codes, causes): (Vec<_>, Vec<_>) = failures.into_iter().unzip();
    let code = codes.into_iter().max().unwrap_or_default();
    Err(Error { code, message: format!("cannot connect to {}", causes.join("; ")) })
}

async fn connect_to_primary(server: &PostgresServer, host: &Host, mode: Mode) -> Result<Connection> {
    let first = if server.ssl_mode == SslMode::Allow { SslMode::Disable } else { server.ssl_mode };
    let mut outcome = start(server, host, mode, first).await;
    let second = match (&outcome, server.ssl_mode) {
        (Err(error), SslMode::Allow) if error.code == code::NOT_AUTHORIZED => Some(SslMode::Require),
        (Err(error), SslMode::Prefer) if ["", code::NOT_AUTHORIZED].contains(&&*error.code) => Some(SslMode::Disable),
        _ => None,
    };
    if let Some(second) = second {
        outcome = start(server, host, mode, second).await.or(outcome);
    }
    let mut connection = outcome?;
    match connection.query(FIRST_QUERY).await?.first().map(String::as_str) {
        Some("f") => Ok(connection),
        _ => Err(Error::new("this is a replica; give the primary's address")),
    }
}

async fn start(server: &PostgresServer, host: &Host, mode: Mode, ssl_mode: SslMode) -> Result<Connection> {
    let (mut connection, certificate) = open(server, host, ssl_mode).await?;
    let general = [
        ("user", server.user.as_str()),
        ("database", &server.database),
        ("application_name", &server.application_name),
        ("client_encoding", "UTF8"),
    ];
    let options = server.options.as_deref().map(|options| ("options", options));
    let parameters = general.into_iter().chain(options).chain(mode.settings().iter().copied());
    connection.send(|out| frontend::startup_message(parameters, out)).await?;
    sign_in(&mut connection, server, host, certificate.as_deref()).await?;
    connection.finish().await?;
    Ok(connection)
}

/// Also gives the server's certificate, if TLS is used.
async fn open(
    server: &PostgresServer,
    host: &Host,
    ssl_mode: SslMode,
) -> Result<(Connection, Option<CertificateDer<'static>>)> {
    let mut stream = match &host.address {
        Address::Unix(path) => return Ok((Connection::new(Box::new(UnixStream::connect(path).await?)), None)),
        Address::Tcp { host, port } => TcpStream::connect((host.as_str(), *port)).await?,
    };
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    if ssl_mode != SslMode::Disable {
        let mut request = bytes::BytesMut::new();
        frontend::ssl_request(&mut request);
        stream.write_all(&request).await?;
        if stream.read_u8().await? == b'S' {
            let name = ServerName::try_from(host.name.clone()).map_err(Error::new)?;
            let handshake = TlsConnector::from(server.tls.clone()).connect(name, stream).await;
            let stream = handshake.map_err(|error| Error::new(format_args!("TLS: {error}")))?;
            let certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first().cloned());
            return Ok((Connection::new(Box::new(stream)), certificate));
        } else if ssl_mode == SslMode::Require {
            return Err(Error::new("the server has no TLS, which sslmode requires"));
        }
    }
    Ok((Connection::new(Box::new(stream)), None))
}
