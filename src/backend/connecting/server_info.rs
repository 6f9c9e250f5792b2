//! What a server says of itself in `INFO` and `HELLO`.

use sha1::{Digest, Sha1};

use crate::resp::Frame;

/// Above every fingerprint, and still exact in Lua.
const REPLICA_RUNS: u64 = 1 << 49;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Standalone,
    Cluster,
    Sentinel,
}

/// Whatever the server would not say is None or zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServerInfo {
    /// A fingerprint that differs between servers, and after a restart. The ledger stores it.
    pub run: u64,
    /// Its replication offset when it was last promoted.
    pub promotion: u64,
    pub role: Option<Role>,
    pub mode: Option<Mode>,
    /// The Redis release that it claims to match.
    pub version: (u16, u16, u16),
    /// In bytes, and 0 for no limit.
    pub maxmemory: Option<u64>,
}

impl ServerInfo {
    /// Either reply may be an error, or empty.
    pub fn read(info: &Frame, hello: &Frame) -> Self {
        let info = info.string();
        let from_info = |name: &str| info_field(&info, name);
        let from_hello = |name: &str| hello.field(name).map(|value| value.string());
        let role = from_hello("role");
        let role = match role.as_deref().or_else(|| from_info("role")) {
            Some("master" | "primary") => Some(Role::Primary),
            Some("slave" | "replica") => Some(Role::Replica),
            _ => None,
        };
        let mode = from_hello("mode");
        let mode = match mode.as_deref().or_else(|| from_info("redis_mode")).or_else(|| from_info("server_mode")) {
            Some("standalone") => Some(Mode::Standalone),
            Some("cluster") => Some(Mode::Cluster),
            Some("sentinel") => Some(Mode::Sentinel),
            _ => None,
        };
        // A replica shares its primary's replication id, but may lack its last invalidations.
        let offset = if role == Some(Role::Replica) { REPLICA_RUNS } else { 0 };
        let history = || from_info("master_replid").and_then(fingerprint).map(|run| run + offset);
        let version = from_info("redis_version").map(str::to_owned).or_else(|| from_hello("version"));
        Self {
            run: from_info("run_id").and_then(fingerprint).or_else(history).unwrap_or(0),
            promotion: from_info("second_repl_offset").and_then(|offset| offset.parse().ok()).unwrap_or(0),
            role,
            mode,
            version: version.as_deref().and_then(parse_version).unwrap_or_default(),
            maxmemory: from_info("maxmemory").and_then(|bytes| bytes.parse().ok()),
        }
    }
}

pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

/// Redis's ids are random hex digits. Any other id is hashed first.
fn fingerprint(id: &str) -> Option<u64> {
    let leading = |digits: &str| u64::from_str_radix(digits.get(..12)?, 16).ok().map(|number| number + 1);
    leading(id).or_else(|| leading(&hex::encode(Sha1::digest(id))).filter(|_| !id.is_empty()))
}

fn parse_version(text: &str) -> Option<(u16, u16, u16)> {
    let mut numbers = text.trim().split('.').map(|number| number.parse().ok());
    Some((numbers.next()??, numbers.next().flatten().unwrap_or(0), numbers.next().flatten().unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Encode;

    fn read(info: &str) -> ServerInfo {
        ServerInfo::read(&Frame::build(|out| out.bulk(info.as_bytes())), &Frame::default())
    }

    #[test]
    fn a_run_keeps_the_spelling_that_ledgers_hold() {
        let server = read("run_id:0000000000ff0123\r\nmaster_replid:abcabcabcabc\r\nsecond_repl_offset:15\r\n");
        assert_eq!((server.run, server.promotion), (256, 15));
        assert_ne!(read("run_id:0a1b2c3d-01\r\n").run, read("run_id:0a1b2c3d-02\r\n").run);
        assert_eq!(read("run_id:\r\nsecond_repl_offset:-1\r\n"), ServerInfo::default());
    }

    #[test]
    fn without_a_run_id_a_replica_is_not_taken_for_its_primary() {
        let primary = read("role:master\r\nmaster_replid:abcabcabcabc00\r\n").run;
        let replica = read("role:slave\r\nmaster_replid:abcabcabcabc00\r\n").run;
        assert!(primary != 0 && replica != 0 && primary != replica);
    }
}
