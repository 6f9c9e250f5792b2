//! `INFO`: the back end's sections, and larder's own.

use std::fmt::{Display, Write};
use std::time::{Duration, UNIX_EPOCH};

use crate::resp::{Args, Encode, Frame, Request, command};
use crate::server::client::Client;
use crate::server::inspect::near_cache_mode;
use crate::server::proxy::Proxy;
use crate::server::{Reply, cluster};

/// larder's own section is most wanted when the back end does not answer.
const PATIENCE: Duration = Duration::from_millis(250);

/// Whether `INFO` with these sections includes larder's own.
pub fn is_about_larder(sections: Args<'_>) -> bool {
    (0..sections.len()).any(|index| ["larder", "all", "everything"].iter().any(|name| sections.is(index, name)))
}

pub async fn info(client: &Client, request: &Request) -> Reply {
    let sections = request.args().skip(1);
    let mut text = String::new();
    if sections.len() == 1 && sections.is(0, "larder") {
        let reply = tokio::time::timeout(PATIENCE, client.ask(request.raw())).await.unwrap_or_default();
        if ["NOAUTH", "NOPERM", "WRONGPASS"].iter().any(|code| reply.is_error_with(code)) {
            return Err(reply);
        }
    } else {
        let reply = client.ask(request.raw()).await.ok()?;
        if !client.pool().is_cluster() && !is_about_larder(sections) {
            return Ok(reply);
        }
        text = if client.pool().is_cluster() { as_one_server(client, &reply.string()).await } else { reply.string() };
    }
    if is_about_larder(sections) {
        text += if text.is_empty() { "" } else { "\r\n" };
        text += &own_section(&client.worker.proxy);
    }
    Ok(Frame::build(|out| out.verbatim(text.as_bytes(), client.protocol())))
}

/// One node's report, except that it does not send clients into cluster mode, and counts all keys.
async fn as_one_server(client: &Client, report: &str) -> String {
    let report = report
        .replace("_mode:cluster\r\n", "_mode:standalone\r\n")
        .replace("cluster_enabled:1\r\n", "cluster_enabled:0\r\n");
    let Some((before, after)) = report.split_once("# Keyspace\r\n") else { return report };
    // Clients send INFO as they connect, so a frozen shard must not hold it up.
    let (pool, request) = (client.pool(), command(&["INFO", "keyspace"]));
    if pool.primaries().iter().any(|node| pool.backend.is_silent(node)) {
        return report;
    }
    let Ok(keyspaces) = cluster::ask_all(client, &request).await else { return report };
    let total = |name: &str| -> u64 {
        let count =
            |text: String| text.split([':', ',']).find_map(|field| field.strip_prefix(name)?.parse::<u64>().ok());
        keyspaces.iter().filter_map(|keyspace| count(keyspace.string())).sum()
    };
    let (keys, expires) = (total("keys="), total("expires="));
    let line = if keys == 0 { String::new() } else { format!("db0:keys={keys},expires={expires},avg_ttl=0\r\n") };
    let rest: String = after.split_inclusive('\n').filter(|line| !line.starts_with("db0:")).collect();
    format!("{before}# Keyspace\r\n{line}{rest}")
}

fn own_section(proxy: &Proxy) -> String {
    let mut text = "# Larder\r\n".to_owned();
    let mut line = |name: &str, value: &dyn Display| {
        let _ = write!(text, "{name}:{}\r\n", value.to_string().replace(char::is_control, " "));
    };
    line("larder_version", &env!("CARGO_PKG_VERSION"));
    line("format_version", &crate::backend::layout::FORMAT_VERSION);
    line("larder_process_id", &std::process::id());
    line("larder_uptime_in_seconds", &proxy.started.elapsed().as_secs());
    line("threads", &proxy.settings.threads);
    line("backend", &proxy.settings.backend);
    line("backend_topology", &proxy.backend.topology().shape.name());
    line("near_cache", &near_cache_mode(proxy));
    line("max_clients", &proxy.clients.capacity);
    proxy.metrics.info_lines().iter().for_each(|(name, value)| line(name, value));
    let jobs = proxy.warm_jobs.all();
    line("warm_jobs", &jobs.len());
    for (number, job) in jobs.iter().enumerate() {
        // Clients split such a line at its commas and equals signs.
        let plain = |text: &str| text.replace(',', ";").replace('=', ":");
        let last_run = job.last_run.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default().as_secs();
        let (name, error) = (plain(&job.name), plain(job.error.as_deref().unwrap_or_default()));
        let duration = job.duration.as_millis();
        line(
            &format!("warm_job{number}"),
            &format_args!("name={name},last_run={last_run},duration_ms={duration},error={error}"),
        );
    }
    text
}
