//! The Postgres server's own settings, and larder's slot on it.

use pg_walstream::parse_lsn;
use postgres_protocol::escape::{escape_identifier, escape_literal};
use serde::Deserialize;

use super::catalog::Problem;
use super::error::{Error, Result};
use super::postgres::{Connection, Lsn};

const OLDEST_VERSION: u32 = 14;

/// Whether `synchronous_standby_names` may take this connection for a replica.
pub const MAY_COUNT_AS_REPLICA: &str = "regexp_split_to_array(lower(current_setting('synchronous_standby_names')), \
    '\\s*[(),\"]\\s*') && ARRAY['*', lower(current_setting('application_name'))]";

#[derive(Deserialize)]
pub struct Server {
    pub major_version: u32,
    is_log_logical: bool,
    pub limits_slot_size: bool,
    pub may_count_as_replica: bool,
    pub has_replication_role: bool,
    pub max_senders: u32,
    max_slots: u32,
    slots: u32,
    pub slot: Option<Slot>,
}

#[derive(Deserialize)]
pub struct Slot {
    /// Whether it is for `pgoutput` in this database.
    is_usable: bool,
    /// Whether Postgres has removed log that it needs.
    pub is_lost: bool,
    /// The process that serves whoever reads it.
    pub reader: Option<u32>,
    confirmed: Option<String>,
    /// How much log it keeps.
    pub size: Option<String>,
}

impl Server {
    pub async fn read(connection: &mut Connection, slot: &str) -> Result<Self> {
        let slot = escape_literal(slot);
        let query = format!(
            "SELECT jsonb_build_object(
                'major_version', current_setting('server_version_num')::int / 10000,
                'is_log_logical', current_setting('wal_level') = 'logical',
                'limits_slot_size', current_setting('max_slot_wal_keep_size', true) IS DISTINCT FROM '-1',
                'may_count_as_replica', {MAY_COUNT_AS_REPLICA},
                'has_replication_role', (SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = session_user),
                'max_senders', current_setting('max_wal_senders')::int,
                'max_slots', current_setting('max_replication_slots')::int,
                'slots', (SELECT count(*) FROM pg_replication_slots),
                'slot', (
                    SELECT jsonb_build_object(
                        'is_usable', (plugin = 'pgoutput' AND database = current_database()) IS TRUE,
                        'is_lost', (to_jsonb(s) ->> 'wal_status' = 'lost') IS TRUE,
                        'reader', active_pid,
                        'confirmed', confirmed_flush_lsn,
                        'size', pg_size_pretty(pg_current_wal_lsn() - restart_lsn)
                    ) FROM pg_replication_slots s WHERE slot_name = {slot}
                ))"
        );
        connection.json(&query).await
    }

    /// What prevents following altogether.
    pub fn problems(&self, slot: &str) -> Vec<Problem> {
        let mut problems = Vec::new();
        if self.major_version < OLDEST_VERSION {
            let text = format!("this is Postgres {}, and larder needs {OLDEST_VERSION} or later", self.major_version);
            problems.push(Problem::new(text, []));
        }
        if !self.is_log_logical {
            problems.push(Problem::of_setting("wal_level is not logical", "wal_level = logical"));
        }
        match &self.slot {
            None if self.slots >= self.max_slots => {
                let change = format!("max_replication_slots = {}", self.max_slots + 4);
                problems.push(Problem::of_setting("no replication slot is free", &change));
            }
            Some(Slot { is_usable: false, .. }) => {
                let text = format!("slot {slot} serves another database or purpose; set `slot` to another name");
                problems.push(Problem::new(text, []));
            }
            _ => {}
        }
        problems
    }

    /// Makes the slot unless it is there and whole. Gives the position that was last confirmed, or None for a new slot.
    pub async fn open_slot(&self, replication: &mut Connection, slot: &str) -> Result<Option<Lsn>> {
        let name = escape_identifier(slot);
        match &self.slot {
            Some(Slot { reader: Some(process), .. }) => {
                return Err(Error::new(format_args!(
                    "slot {slot} is in use by Postgres's process {process}; proxies with different back ends, or with \
                     the embedded store, need a `slot` each"
                )));
            }
            Some(Slot { is_lost: false, confirmed: Some(position), .. }) => return Ok(Some(parse_lsn(position)?)),
            Some(_) => drop(replication.query(&format!("DROP_REPLICATION_SLOT {name}")).await?),
            None => {}
        }
        replication.slow_query(&format!("CREATE_REPLICATION_SLOT {name} LOGICAL pgoutput NOEXPORT_SNAPSHOT")).await?;
        Ok(None)
    }

    /// Lets Postgres recycle its log while there is nothing that could be read from it.
    pub async fn advance_slot(&self, connection: &mut Connection, slot: &str) -> Result<()> {
        if let Some(Slot { is_lost: false, reader: None, .. }) = self.slot {
            let slot = escape_literal(slot);
            connection.slow_query(&format!("SELECT pg_replication_slot_advance({slot}, pg_current_wal_lsn())")).await?;
        }
        Ok(())
    }
}

/// Names the server's history, which a restore or a promotion replaces, and gives the end of its log.
pub async fn identify(replication: &mut Connection) -> Result<(String, Lsn)> {
    match &replication.query("IDENTIFY_SYSTEM").await?[..] {
        [system, timeline, end, ..] => Ok((format!("{system}/{timeline}"), parse_lsn(end)?)),
        _ => Err(Error::unexpected()),
    }
}
