//! Handshakes between larder's two TLS configurations, with certificates that `openssl` makes.

use std::process::Command;

use rustls::{ClientConnection, Connection, ServerConnection};

use super::{Start, file};
use crate::config::Settings;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const FOR_LOCALHOST: &str = "-addext subjectAltName=DNS:localhost";

impl Start {
    fn openssl(self, arguments: &str) -> Self {
        let output = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&self.folder).output();
        let output = output.expect("openssl is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self
    }

    fn self_signed(self, name: &str, options: &str) -> Self {
        self.openssl(&format!("req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.crt {options}"))
    }

    /// Signed by `ca`.
    fn issued(self, name: &str, extension: &str) -> Self {
        let options = if extension.is_empty() { "" } else { "-extfile extension" };
        self.beside("extension", extension)
            .openssl(&format!("req {NEW_KEY} -subj /CN={name} -keyout {name}.key -out request"))
            .openssl(&format!("x509 -req -in request -CA ca.crt -CAkey ca.key -out {name}.crt {options}"))
    }
}

/// Serves `server.crt`, and connects to a TLS back end.
fn both_ends(more: &str) -> Start {
    file(format!("backend = 'rediss://localhost'\ntls-cert = 'server.crt'\ntls-key = 'server.key'\n{more}"))
}

fn handshake(settings: &Settings, host: &'static str) -> Result<(), String> {
    let (config, name) = settings.backend_tls.as_ref().unwrap().for_host(host).unwrap();
    let client = ClientConnection::new(config, name).unwrap();
    let server = ServerConnection::new(settings.client_tls.clone().unwrap()).unwrap();
    let mut sender = Connection::from(client);
    let mut receiver = Connection::from(server);
    while sender.is_handshaking() || receiver.is_handshaking() {
        let mut wire = Vec::new();
        sender.write_tls(&mut wire).unwrap();
        let mut unread = wire.as_slice();
        while !unread.is_empty() {
            receiver.read_tls(&mut unread).unwrap();
            receiver.process_new_packets().map_err(|error| error.to_string())?;
        }
        std::mem::swap(&mut sender, &mut receiver);
    }
    Ok(())
}

#[track_caller]
fn assert_refused(start: &Start, host: &'static str, expected: &str) {
    let error = handshake(&start.settings(), host).unwrap_err();
    assert!(error.contains(expected), "{error}");
}

#[test]
fn the_back_end_must_have_the_right_issuer_and_name() {
    let start = both_ends("backend-tls-ca = 'ca.crt'").self_signed("ca", "");
    let start = start.issued("server", "subjectAltName=DNS:localhost");
    assert_eq!(handshake(&start.settings(), "localhost"), Ok(()));
    assert_eq!(handshake(&start.settings(), "192.0.2.1"), Ok(()));
    assert_refused(&start, "elsewhere", "not valid for name");
    let start = start.flags(&["--backend-tls-ca", ""]);
    assert_refused(&start, "localhost", "UnknownIssuer");
    assert_eq!(handshake(&start.flags(&["--backend-tls-verify", "no"]).settings(), "elsewhere"), Ok(()));
}

#[test]
fn the_service_name_is_sent_for_an_address_and_for_the_urls_host() {
    for (url, name, expected) in [
        ("rediss://cache.test", "", ["cache.test", "cache.test", "node.test"]),
        ("rediss://cache.test", "given.test", ["given.test", "given.test", "node.test"]),
        ("rediss://192.0.2.9", "", ["cache.test", "192.0.2.1", "node.test"]),
        ("rediss+sentinel://cache.test/main", "given.test", ["cache.test", "given.test", "node.test"]),
    ] {
        let start = file(format!("backend = '{url}'\nbackend-tls-verify = false"));
        let start = if name.is_empty() { start } else { start.flags(&["--backend-tls-name", name]) };
        let tls = start.settings().backend_tls.unwrap();
        let sent =
            ["cache.test", "192.0.2.1", "node.test"].map(|host| tls.for_host(host).unwrap().1.to_str().to_string());
        assert_eq!(sent, expected, "{url} {name}");
    }
}

#[test]
fn a_certificate_without_names_is_good_for_its_common_name_or_if_it_is_in_the_file() {
    let start = both_ends("backend-tls-ca = 'ca.crt'").self_signed("ca", "").issued("server", "nsCertType=server");
    assert_refused(&start, "127.0.0.1", "only valid for server");
    assert_refused(&start, "localhost", "not valid for name");
    assert_eq!(handshake(&start.settings(), "server"), Ok(()));
    let leaf = start.path("server.crt");
    let start = start.flags(&["--backend-tls-ca", leaf.to_str().unwrap()]);
    assert_eq!(handshake(&start.settings(), "localhost"), Ok(()));
    let start = both_ends("backend-tls-ca = 'ca.crt'\nbackend-tls-name = 'server'").self_signed("ca", "");
    let start = start.issued("server", "nsCertType=server");
    assert_eq!(handshake(&start.settings(), "127.0.0.1"), Ok(()));
    let start = start.issued("server", "subjectAltName=IP:127.0.0.1");
    assert_eq!(handshake(&start.settings(), "127.0.0.1"), Ok(()));
    assert_refused(&start, "localhost", "not valid for name");
    let start = start.issued("server", "subjectAltName=DNS:elsewhere");
    assert_refused(&start, "127.0.0.1", "not valid for name");
    let start = start.issued("server", "nsCertType=server");
    assert_refused(&start.self_signed("ca", ""), "127.0.0.1", "invalid peer certificate");
}

#[test]
fn a_self_signed_certificate_is_trusted_only_as_its_own_authority_and_while_in_date() {
    let start = both_ends("backend-tls-ca = 'server.crt'").self_signed("server", FOR_LOCALHOST);
    assert_eq!(handshake(&start.settings(), "localhost"), Ok(()));
    assert_eq!(handshake(&start.settings(), "elsewhere"), Ok(()));

    let settings = start.settings();
    let replaced = start.self_signed("server", FOR_LOCALHOST);
    let mixed = Settings { client_tls: replaced.settings().client_tls, ..settings };
    assert!(handshake(&mixed, "localhost").unwrap_err().contains("not in the CA file"));

    let expired = replaced.openssl("x509 -in server.crt -signkey server.key -days -1 -out server.crt");
    assert_refused(&expired, "localhost", "xpired");
}

#[test]
fn a_certificate_without_extensions_can_be_served() {
    let start = both_ends("backend-tls-verify = false").self_signed("ca", "").issued("server", "");
    assert_eq!(handshake(&start.settings(), "localhost"), Ok(()));
}

#[test]
fn a_client_authority_makes_client_certificates_required() {
    let start = |more: &str| {
        both_ends(&format!("backend-tls-verify = false\n{more}")).self_signed("server", "").self_signed("ca", "")
    };
    let identity = "backend-tls-cert = 'app.crt'\nbackend-tls-key = 'app.key'";
    assert_refused(&start("tls-client-ca = 'ca.crt'"), "localhost", "no certificates");
    let issued = start(&format!("tls-client-ca = 'ca.crt'\n{identity}")).issued("app", "extendedKeyUsage=clientAuth");
    assert_eq!(handshake(&issued.settings(), "localhost"), Ok(()));
    assert_refused(&issued.self_signed("app", ""), "localhost", "not in the CA file");
    let pinned = start(&format!("tls-client-ca = 'app.crt'\n{identity}")).self_signed("app", "");
    assert_eq!(handshake(&pinned.settings(), "localhost"), Ok(()));
}

#[test]
fn der_files_and_one_combined_file_work() {
    let start = both_ends("backend-tls-ca = 'server.crt'").self_signed("server", "");
    let pem = ["server.key", "server.crt"].map(|name| std::fs::read_to_string(start.path(name)).unwrap()).concat();
    let der = start
        .openssl("x509 -in server.crt -outform DER -out server.crt")
        .openssl("pkey -in server.key -outform DER -out key.der");
    std::fs::rename(der.path("key.der"), der.path("server.key")).unwrap();
    assert_eq!(handshake(&der.settings(), "localhost"), Ok(()));
    let combined = der.beside("server.crt", format!("\u{feff}{}", pem.replace('\n', "\r\n  ")));
    assert_eq!(handshake(&combined.flags(&["--tls-key", ""]).settings(), "localhost"), Ok(()));
}

#[test]
fn a_certificate_covers_every_tcp_listener_unless_one_asks_for_it() {
    for (listen, expected) in [("'1', '2', '/s'", [true, true, false]), ("'1', 'tls://:2', '/s'", [false, true, false])]
    {
        let settings = both_ends(&format!("listen = [{listen}]")).self_signed("server", "").settings();
        assert_eq!(settings.listen.iter().map(|listener| listener.tls).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn an_unusable_file_or_a_stray_setting_is_named() {
    both_ends("").fails_with("larder.toml:2: tls-cert: cannot read `server.crt`");
    both_ends("").beside("server.crt", "text").fails_with("server.crt holds no valid certificate");
    let start = both_ends("").self_signed("server", "");
    let start = start.openssl("genpkey -algorithm ed25519 -out server.key");
    start.fails_with("does not belong to the first certificate");
    start.openssl("genpkey -algorithm ed25519 -aes128 -pass pass:secret -out server.key").fails_with("encrypted key");
    file("tls-cert = '-----BEGIN PRIVATE KEY----- hunter2'").fails_with("cannot read the value");
    file("listen = 'tls://:1'").fails_with("needs `tls-cert`");
    file("tls-client-ca = 'ca.crt'").fails_with("needs `tls-cert`");
    file("backend = 'redis://h'\nbackend-tls-ca = 'ca.crt'").fails_with("rediss://");
}
