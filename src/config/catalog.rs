//! Every setting, declared once. Flags, variables, file keys, help, completions and `--check` all follow this table.

use super::{WhenBackendIsDown, environment};

/// How a setting's text is read.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Listeners,
    Prefixes,
    BackendUrl,
    AdminAddress,
    AnnouncedAddress,
    Text,
    Password,
    File,
    Switch,
    Choice(&'static [&'static str]),
    /// With its least and greatest value.
    Count(usize, usize),
    Duration,
    /// With its least value.
    Size(u64),
    /// The same, or 0 for no limit.
    SizeOrZero(u64),
}

pub(super) struct Setting {
    pub name: &'static str,
    pub kind: Kind,
    pub default: Option<&'static str>,
    pub help: &'static str,
    pub heading: &'static str,
}

impl Setting {
    pub fn variable(&self) -> String {
        self.variable_under(environment::PREFIX)
    }

    pub fn variable_under(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.name.to_uppercase().replace('-', "_"))
    }

    pub fn repeats(&self) -> bool {
        matches!(self.kind, Kind::Listeners | Kind::Prefixes)
    }
}

macro_rules! settings {
    ($($heading:literal { $($id:ident $name:literal: $kind:expr, $default:expr, $help:literal;)* })*) => {
        $($(pub(super) const $id: &Setting =
            &Setting { name: $name, kind: $kind, default: $default, help: $help, heading: $heading };)*)*
        pub(super) const ALL: &[&Setting] = &[$($($id),*),*];
    };
}

const KB: u64 = 1024;
const MANY: usize = 1_000_000_000;

settings! {
    "General" {
        CONFIG "config": Kind::File, None, "TOML file of settings and rules";
        THREADS "threads": Kind::Count(1, 1024), None, "Worker threads [default: the CPUs available, at most 8]";
        DRAIN_TIMEOUT "drain-timeout": Kind::Duration, Some("10s"), "How long a shutdown waits for commands in flight";
    }
    "Clients" {
        LISTEN "listen": Kind::Listeners, Some("127.0.0.1:6380"),
            "host:port, tls://host:port or unix:///path; may repeat";
        SOCKET_ACCESS "socket-access": Kind::Choice(&["owner", "group", "everyone"]), None,
            "Who may connect to a Unix socket [default: as the umask allows]";
        PASSWORD "password": Kind::Password, None, "Password that clients must give";
        PASSWORD_FILE "password-file": Kind::File, None, "File that holds the password for clients";
        PROTECTED_MODE "protected-mode": Kind::Switch, Some("yes"),
            "Refuse clients from other hosts until they sign in";
        TLS_CERT "tls-cert": Kind::File, None,
            "Certificate chain shown to clients; unless a listener says tls://, every TCP listener then speaks TLS";
        TLS_KEY "tls-key": Kind::File, None, "Its private key, if that is not in the same file";
        TLS_CLIENT_CA "tls-client-ca": Kind::File, None, "Require client certificates signed by these authorities";
    }
    "Back end" {
        BACKEND "backend": Kind::BackendUrl, Some("embedded"),
            "embedded, or a redis://, rediss://, unix:// or redis+sentinel://host:port,host:port/name URL";
        BACKEND_TIMEOUT "backend-timeout": Kind::Duration, Some("10s"),
            "How long to wait for the reply to a command that does not block";
        BACKEND_PASSWORD "backend-password": Kind::Password, None, "The back end's password, in place of the URL's";
        BACKEND_PASSWORD_FILE "backend-password-file": Kind::File, None, "File that holds the back end's password";
        SENTINEL_USER "sentinel-user": Kind::Text, None, "User for the Sentinels themselves";
        SENTINEL_PASSWORD "sentinel-password": Kind::Password, None, "Password for the Sentinels themselves";
        SENTINEL_PASSWORD_FILE "sentinel-password-file": Kind::File, None, "File that holds the Sentinels' password";
        BACKEND_TLS_CA "backend-tls-ca": Kind::File, None, "Authorities to trust in place of the system's";
        BACKEND_TLS_CERT "backend-tls-cert": Kind::File, None, "Client certificate chain shown to the back end";
        BACKEND_TLS_KEY "backend-tls-key": Kind::File, None, "Its private key, if that is not in the same file";
        BACKEND_TLS_NAME "backend-tls-name": Kind::Text, None,
            "Name also accepted in the certificate of a node that is listed by address [default: the URL's host]";
        BACKEND_TLS_VERIFY "backend-tls-verify": Kind::Switch, Some("yes"), "Verify the back end's certificate";
        MAXMEMORY "maxmemory": Kind::SizeOrZero(KB), Some("256mb"),
            "Size (0: no limit) of the embedded store, which evicts the least recently used";
        MAXMEMORY_POLICY "maxmemory-policy": Kind::Choice(&["allkeys-lru", "volatile-lru"]), Some("allkeys-lru"),
            "With volatile-lru, the embedded store evicts only keys that expire";
    }
    "Outages" {
        OUTAGE_AFTER "outage-after": Kind::Duration, Some("1s"),
            "How long the back end may leave requests unanswered before it counts as down";
        WHEN_BACKEND_IS_DOWN "when-backend-is-down": Kind::Choice(&WhenBackendIsDown::WORDS), None,
            "With load, misses are still loaded, one at a time for each key on each proxy \
             [default: load, but fail under a rule's url]";
        OUTAGE_GRACE "outage-grace": Kind::Duration, Some("0"),
            "How long what the proxy holds is served as stale in an outage, and after a restart or failover";
    }
    "Cluster" {
        CLUSTER_TRANSACTIONS "cluster-transactions": Kind::Choice(&["refuse", "split"]), Some("refuse"),
            "With split, a transaction whose keys span slots runs as one for each slot, and is not atomic as a whole";
        PRESENT_AS "present-as": Kind::Choice(&["standalone", "cluster"]), Some("standalone"),
            "With cluster, answer as a Cluster of one node, for clients in cluster mode";
        ANNOUNCE "announce": Kind::AnnouncedAddress, None,
            "host or host:port of that node [default: the address that the client connected to]";
    }
    "Near cache" {
        NEAR_CACHE "near-cache": Kind::Choice(&["strict", "coherent", "relaxed", "off"]), Some("strict"),
            "strict proves each hit current; coherent saves that round trip by holding back the replies to writes; \
             relaxed saves it and may lag by a second";
        NEAR_CACHE_WINDOW "near-cache-window": Kind::Duration, Some("5ms"),
            "With coherent, how long a proof is trusted and a write's reply is held; the same on every proxy";
        NEAR_CACHE_SIZE "near-cache-size": Kind::Size(KB), Some("64mb"), "Memory for the near cache";
        CACHE_PREFIX "cache-prefix": Kind::Prefixes, None,
            "Plain GET and MGET of keys with this prefix use the near cache too, and coherent covers them; may repeat";
    }
    "Monitoring" {
        ADMIN_LISTEN "admin-listen": Kind::AdminAddress, Some("off"),
            "host:port for HTTP: / (status page), /metrics, /healthz, /readyz";
        METRICS "metrics": Kind::Switch, Some("yes"), "Collect metrics";
        HOT_KEYS "hot-keys": Kind::Count(0, 1000), Some("20"),
            "How many of the hottest keys the status page lists; 0 turns sampling off";
        LOG_FORMAT "log-format": Kind::Choice(&["text", "json"]), Some("text"), "Format of the log on standard error";
        LOG_LEVEL "log-level": Kind::Choice(&["off", "error", "warn", "info", "debug", "trace"]), Some("info"),
            "The least severe messages to log";
    }
    "Limits" {
        MAX_ARGUMENT_SIZE "max-argument-size": Kind::Size(KB), Some("512mb"), "One argument of a request";
        MAX_PENDING_REQUESTS_SIZE "max-pending-requests-size": Kind::Size(KB), Some("1gb"),
            "A client's requests not yet run";
        MAX_UNREAD_REPLIES_SIZE "max-unread-replies-size": Kind::Size(KB), Some("32mb"),
            "A client's unread replies, past which its requests wait";
        MAX_UNREAD_MESSAGES_SIZE "max-unread-messages-size": Kind::Size(KB), Some("32mb"),
            "A subscriber's unread messages, past which it is disconnected";
        MAX_CLIENTS "max-clients": Kind::Count(1, MANY), Some("10000"),
            "Connected clients, or fewer if the open-file limit is lower";
        MAX_TAGS "max-tags": Kind::Count(1, MANY), Some("1000"), "Tags on one entry";
        MAX_ORIGIN_RESPONSE_SIZE "max-origin-response-size": Kind::Size(KB), Some("64mb"), "An origin's response";
        MAX_LEDGER_TAGS "max-ledger-tags": Kind::Count(16, MANY), Some("100000"),
            "Invalidated tags remembered per database; forgetting one costs reloads, never a stale read";
    }
}
