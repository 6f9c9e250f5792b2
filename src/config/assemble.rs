//! Builds `Settings` from the merged values, and checks those that depend on each other.

use std::sync::Arc;

use super::catalog::{self, Setting};
use super::layers::Layers;
use super::logging::Logging;
use super::{
    Address, Announce, Backend, ClusterTransactions, ConfigError, Credentials, EvictionPolicy, Follow, Limits, Listen,
    MaxMemory, NearMode, PasswordFiles, Presentation, Result, Rules, Secret, Settings, Target, WhenBackendIsDown,
    address, backend_url, describe, tls,
};

pub(super) fn settings(layers: &Layers, rules: Rules, follow: Vec<Follow>) -> Result<Settings> {
    let listen = listeners(layers)?;
    let backend = backend(layers)?;
    Ok(Settings {
        socket_mode: socket_mode(layers)?,
        backend_timeout: layers.value(catalog::BACKEND_TIMEOUT).positive_duration()?,
        outage_after: layers.value(catalog::OUTAGE_AFTER).positive_duration()?,
        outage_grace: layers.value(catalog::OUTAGE_GRACE).duration()?,
        when_backend_is_down: layers
            .optional(catalog::WHEN_BACKEND_IS_DOWN)
            .map(WhenBackendIsDown::read)
            .transpose()?,
        password: layers.secret(catalog::PASSWORD, catalog::PASSWORD_FILE)?.map(|(password, _)| password),
        password_files: PasswordFiles::find(layers)?,
        protected_mode: layers.value(catalog::PROTECTED_MODE).switch()?,
        near_cache: near_mode(layers)?,
        near_cache_window: layers.value(catalog::NEAR_CACHE_WINDOW).positive_duration()?,
        near_cache_size: layers.size(catalog::NEAR_CACHE_SIZE)?,
        cache_prefixes: cache_prefixes(layers)?,
        maxmemory: maxmemory(layers)?,
        cluster_transactions: match layers.choice(catalog::CLUSTER_TRANSACTIONS)? {
            "split" => ClusterTransactions::Split,
            _ => ClusterTransactions::Refuse,
        },
        present_as: presentation(layers)?,
        threads: layers.count(catalog::THREADS)?,
        admin_listen: address::admin(layers.value(catalog::ADMIN_LISTEN))?,
        hot_keys: layers.count(catalog::HOT_KEYS)?,
        metrics: layers.value(catalog::METRICS).switch()?,
        drain_timeout: layers.value(catalog::DRAIN_TIMEOUT).duration()?,
        limits: limits(layers, &backend)?,
        client_tls: tls::towards_clients(layers)?,
        backend_tls: tls::towards_backend(layers, &backend)?,
        rules: Arc::new(rules),
        logging: Logging::read(layers)?,
        description: describe::describe(layers, &listen, &backend)?
            + &follow.iter().map(Follow::describe).collect::<String>(),
        follow,
        listen,
        backend,
    })
}

fn maxmemory(layers: &Layers) -> Result<MaxMemory> {
    let policy = match layers.choice(catalog::MAXMEMORY_POLICY)? {
        "volatile-lru" => EvictionPolicy::VolatileLru,
        _ => EvictionPolicy::AllKeysLru,
    };
    Ok(MaxMemory { size: layers.size(catalog::MAXMEMORY)?, policy })
}

fn presentation(layers: &Layers) -> Result<Presentation> {
    match (layers.choice(catalog::PRESENT_AS)?, layers.optional(catalog::ANNOUNCE)) {
        ("cluster", Some(given)) => address::announced(given).map(Presentation::Cluster),
        ("cluster", None) => Ok(Presentation::Cluster(Announce::default())),
        (_, Some(given)) => Err(given.error("this needs `present-as` to be `cluster`")),
        (_, None) => Ok(Presentation::Standalone),
    }
}

fn limits(layers: &Layers, backend: &Backend) -> Result<Limits> {
    let size = |setting: &Setting| layers.size(setting).map(|size| usize::try_from(size).unwrap_or(usize::MAX));
    Ok(Limits {
        max_argument_size: size(catalog::MAX_ARGUMENT_SIZE)?,
        max_pending_requests_size: size(catalog::MAX_PENDING_REQUESTS_SIZE)?,
        max_unread_replies_size: size(catalog::MAX_UNREAD_REPLIES_SIZE)?,
        max_unread_messages_size: size(catalog::MAX_UNREAD_MESSAGES_SIZE)?,
        max_clients: layers.count(catalog::MAX_CLIENTS)?,
        max_tags: layers.count(catalog::MAX_TAGS)?,
        max_origin_response_size: size(catalog::MAX_ORIGIN_RESPONSE_SIZE)?,
        max_ledger_tags: max_ledger_tags(layers, backend)?,
    })
}

/// A ledger takes about a quarter of the embedded store at most.
fn max_ledger_tags(layers: &Layers, backend: &Backend) -> Result<usize> {
    const STORE_BYTES_PER_TAG: u64 = 1024;
    const FEWEST: usize = 16;
    let given = layers.count(catalog::MAX_LEDGER_TAGS)?;
    Ok(match (&backend.target, layers.size(catalog::MAXMEMORY)?) {
        (Target::Embedded, size @ 1..) => {
            usize::try_from(size / STORE_BYTES_PER_TAG).map_or(given, |fitting| given.min(fitting.max(FEWEST)))
        }
        _ => given,
    })
}

fn listeners(layers: &Layers) -> Result<Vec<Listen>> {
    let certificate = layers.optional(catalog::TLS_CERT);
    let mut listeners: Vec<Listen> = Vec::new();
    for given in layers.list(catalog::LISTEN) {
        let listener = address::listener(given)?;
        if listener.tls && certificate.is_none() {
            return Err(given.error("a TLS listener needs `tls-cert`"));
        }
        let any_port = matches!(listener.address, Address::Tcp { port: 0, .. });
        if !any_port && listeners.iter().any(|earlier| earlier.address == listener.address) {
            return Err(given.error(format_args!("{} is given twice", listener.address)));
        }
        listeners.push(listener);
    }
    if listeners.is_empty() {
        let problem = "give at least one address";
        let entry = layers.file.entry(catalog::LISTEN.name);
        return Err(entry.map_or_else(|| ConfigError::at(catalog::LISTEN.name, problem), |entry| entry.error(problem)));
    }
    if certificate.is_some() && !listeners.iter().any(|listener| listener.tls) {
        for listener in &mut listeners {
            listener.tls = matches!(listener.address, Address::Tcp { .. });
        }
    }
    Ok(listeners)
}

fn socket_mode(layers: &Layers) -> Result<Option<u32>> {
    let access = layers.optional(catalog::SOCKET_ACCESS).map(|_| layers.choice(catalog::SOCKET_ACCESS)).transpose()?;
    Ok(access.map(|access| match access {
        "everyone" => 0o666,
        "group" => 0o660,
        _ => 0o600,
    }))
}

fn backend(layers: &Layers) -> Result<Backend> {
    let (password, password_source) = layers.secret(catalog::BACKEND_PASSWORD, catalog::BACKEND_PASSWORD_FILE)?.unzip();
    let mut backend = backend_url::parse(layers.value(catalog::BACKEND), password)?;
    if let (Target::Embedded, Some(source)) = (&backend.target, password_source) {
        return Err(source.error("the embedded store has no password; set `backend`, or use `password` for clients"));
    }

    let user = layers.optional(catalog::SENTINEL_USER);
    let (password, password_source) =
        layers.secret(catalog::SENTINEL_PASSWORD, catalog::SENTINEL_PASSWORD_FILE)?.unzip();
    if let Some(source) = user.or(password_source) {
        let Target::Sentinel { credentials, .. } = &mut backend.target else {
            return Err(source.error("this needs a redis+sentinel:// back end"));
        };
        *credentials = Some(Credentials {
            user: user.map(|user| user.text.clone().into()),
            password: password.unwrap_or_else(|| Secret::new("")),
        });
    }
    Ok(backend)
}

fn near_mode(layers: &Layers) -> Result<NearMode> {
    match layers.choice(catalog::NEAR_CACHE)? {
        "strict" => Ok(NearMode::Strict),
        "relaxed" => Ok(NearMode::Relaxed),
        "coherent" if layers.list(catalog::CACHE_PREFIX).is_empty() => Err(layers
            .value(catalog::NEAR_CACHE)
            .error("coherent applies to the keys under a cache-prefix, so it needs one; `*` is every key")),
        "coherent" => Ok(NearMode::Coherent),
        _ => Ok(NearMode::Off),
    }
}

/// People write a prefix as they would a pattern, so a final `*` is ignored.
fn cache_prefixes(layers: &Layers) -> Result<Vec<Vec<u8>>> {
    let prefixes = layers.list(catalog::CACHE_PREFIX).iter().map(|given| match given.text.trim_end_matches('*') {
        prefix if prefix.contains('*') => {
            Err(given.error("a prefix has no wildcards; give what is before the first *"))
        }
        prefix => Ok(prefix.into()),
    });
    prefixes.collect()
}
