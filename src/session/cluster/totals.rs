//! `INFO` for a whole Cluster: one node's report, with all primaries' figures for memory, keys, work and saving.

use crate::backend::info_field;
use crate::resp::Frame;

const SUMMED: [&str; 20] = [
    "used_memory",
    "used_memory_rss",
    "used_memory_peak",
    "used_memory_dataset",
    "used_memory_overhead",
    "maxmemory",
    "connected_clients",
    "blocked_clients",
    "total_connections_received",
    "rejected_connections",
    "total_commands_processed",
    "instantaneous_ops_per_sec",
    "total_net_input_bytes",
    "total_net_output_bytes",
    "total_error_replies",
    "expired_keys",
    "evicted_keys",
    "keyspace_hits",
    "keyspace_misses",
    "rdb_changes_since_last_save",
];
/// On if any primary's is.
const FLAGS: [&str; 4] = ["loading", "rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];

pub fn with_totals(report: &str, all: &[Frame]) -> String {
    let all: Vec<String> = all.iter().map(Frame::string).collect();
    let mut merged = String::new();
    for line in report.split_inclusive('\n').filter(|line| !line.starts_with("db0:")) {
        match line.split_once(':').and_then(|(name, _)| Some((name, total(name, &all)?))) {
            Some((name, total)) => merged += &format!("{name}:{total}\r\n"),
            None if line == "# Keyspace\r\n" => merged += &format!("{line}{}", keyspace(&all)),
            None => merged += line,
        }
    }
    merged
}

fn total(name: &str, reports: &[String]) -> Option<String> {
    let figure = name.strip_suffix("_human").unwrap_or(name);
    let values = || reports.iter().filter_map(|report| info_field(report, figure));
    let numbers = || values().filter_map(|value| value.parse::<u64>().ok());
    let number = match figure {
        "rdb_last_bgsave_status" | "aof_last_write_status" | "aof_last_bgrewrite_status" => {
            return values().find(|status| *status != "ok").map(str::to_owned);
        }
        "rdb_last_save_time" => numbers().min()?,
        "maxmemory" if numbers().any(|limit| limit == 0) => 0,
        _ if FLAGS.contains(&figure) => numbers().max()?,
        _ if SUMMED.contains(&figure) => numbers().reduce(u64::saturating_add)?,
        _ => return None,
    };
    Some(if figure == name { number.to_string() } else { for_humans(number) })
}

/// As Redis spells it.
fn for_humans(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(5) {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", bytes as f64 / 1024u64.pow(power) as f64, char::from(b"BKMGTP"[power as usize])),
    }
}

fn keyspace(reports: &[String]) -> String {
    let sum = |name: &str| {
        let fields = reports.iter().filter_map(|report| info_field(report, "db0")).flat_map(|line| line.split(','));
        fields.filter_map(|field| field.strip_prefix(name)?.parse().ok()).fold(0, u64::saturating_add)
    };
    match sum("keys=") {
        0 => String::new(),
        keys => format!("db0:keys={keys},expires={},avg_ttl=0\r\n", sum("expires=")),
    }
}
