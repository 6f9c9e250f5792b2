//! Everything that can be recorded, with its public name. Dashboards depend on these names: add, never rename.

/// Declares an enum that indexes arrays, with a name for each case and, for a metric, its help text.
macro_rules! kinds {
    ($(#[$doc:meta])* $kind:ident { $($case:ident = $name:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind { $($case),+ }

        impl $kind {
            pub const COUNT: usize = [$($name),+].len();
            pub const ALL: [Self; Self::COUNT] = [$(Self::$case),+];

            pub fn name(self) -> &'static str {
                [$($name),+][self as usize]
            }
        }
    };
    ($(#[$doc:meta])* $kind:ident { $($case:ident = $name:literal: $help:literal),+ $(,)? }) => {
        kinds! { $(#[$doc])* $kind { $($case = $name),+ } }

        impl $kind {
            pub fn help(self) -> &'static str {
                [$($help),+][self as usize]
            }
        }
    };
}

kinds! {
    /// One of larder's commands. `CachedGet` is `GET` or `MGET` under `--cache-prefix`.
    Pattern {
        MtGet = "mtget",
        MtSet = "mtset",
        MemoGet = "memoget",
        MemoMGet = "memomget",
        MemoSet = "memoset",
        LeaseRenew = "leaserenew",
        LeaseAbort = "leaseabort",
        Invalidate = "invalidate",
        Outdate = "outdate",
        TagStamp = "tagstamp",
        BucketGet = "bucketget",
        BucketSet = "bucketset",
        BucketDel = "bucketdel",
        CachedGet = "get",
        Custom = "custom",
    }
}

kinds! {
    /// How a command ended.
    Outcome {
        Modified = "modified",
        Unchanged = "unchanged",
        Missing = "missing",
        Hit = "hit",
        Miss = "miss",
        Stale = "stale",
        Busy = "busy",
        Absent = "absent",
        Stored = "stored",
        Refused = "refused",
        Ok = "ok",
        Error = "error",
    }
}

kinds! {
    /// How a request to a rule's origin ended.
    OriginResult {
        Ok = "ok",
        NotModified = "not_modified",
        Absent = "absent",
        NotKept = "not_kept",
        Failed = "failed",
    }
}

kinds! {
    Counter {
        LoadsAvoided = "loads_avoided": "Callers that waited for another's load, or got a stale value during it",
        GuardsStarted = "guards_started": "Plain reads that were the first to miss a guarded key",
        GuardLoadsSaved = "guard_loads_saved": "Plain reads that waited under a guard until the key was filled",
        GuardsRanOut = "guards_ran_out": "Guards that ended with their key still absent",
        GuardNullsLetThrough = "guard_nulls_let_through": "Nulls sent for a key while another read's guard was live",
        OutageLeases = "outage_leases": "Leases that this proxy granted by itself because the back end was down or full",
        BytesSaved = "bytes_saved": "Bytes of values not sent because the client's copy was unchanged",
        NearHits = "near_cache_hits": "Reads answered from the near cache",
        NearMisses = "near_cache_misses": "Reads that the near cache could not answer",
        NearInvalidations = "near_cache_invalidations": "Invalidations of near-cache entries",
        NearFills = "near_cache_fills": "Keys read into the near cache",
        NearTurnedAway = "near_cache_turned_away":
            "Keys that were refused a copy, or whose copy changed too soon, and that must wait longer for the next",
        NearPrefixesDropped = "near_cache_prefixes_dropped":
            "Key prefixes that were given up for a while, since they were written more often than they were hit",
        HeldReplies = "near_cache_held_replies": "Replies held back for a window, in coherent mode",
        BackendErrors = "backend_errors": "Failures to reach the back end or to get its reply",
        BackendConnects = "backend_connects": "Connections opened to the back end",
        Redirects = "backend_redirects": "Cluster redirections followed",
        ClientsAccepted = "clients_accepted": "Client connections accepted",
        ClientsRejected = "clients_rejected": "Client connections turned away",
        ProtocolErrors = "protocol_errors": "Requests that were not valid RESP",
    }
}

kinds! {
    Gauge {
        Clients = "connected_clients": "Clients connected",
        PinnedClients = "pinned_clients": "Clients that have a back-end connection of their own",
        Waiters = "waiters": "Callers waiting for another's load",
        LoadsRunning = "loads_running": "Loads that this proxy has granted or started, and that have not ended",
        LoadsQueued = "loads_queued": "Misses on this proxy that wait for a place under a rule's max-loads",
        NearBytes = "near_cache_bytes": "Size of the near cache",
        NearEntries = "near_cache_entries": "Entries in the near cache",
        NearPrefixes = "near_cache_tracked_prefixes": "Key prefixes whose writes the back end reports to this proxy",
        BackendConnections = "backend_connections": "Open connections to the back end",
        BackendDown = "backend_down": "Primaries that this proxy takes to be down",
        PendingInvalidations = "pending_invalidations": "Tags to be invalidated or outdated when the back end returns",
    }
}

kinds! {
    Timer {
        Request = "request_duration": "Time from a request's arrival to its reply, without waits and blocking commands",
        Wait = "wait_duration": "Time spent waiting for another caller's load",
        Origin = "origin_duration": "Time taken by requests to origins",
    }
}

impl Pattern {
    pub fn is_read(self) -> bool {
        matches!(self, Self::MtGet | Self::MemoGet | Self::MemoMGet | Self::BucketGet | Self::CachedGet)
    }
}

impl Outcome {
    /// The caller got a value, or may keep the one that it has.
    pub fn is_hit(self) -> bool {
        matches!(self, Self::Modified | Self::Unchanged | Self::Hit | Self::Stale)
    }

    pub fn is_miss(self) -> bool {
        matches!(self, Self::Missing | Self::Miss | Self::Busy)
    }
}
