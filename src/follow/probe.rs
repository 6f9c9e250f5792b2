//! What `--probe` says about a followed database. It changes nothing there.

use std::rc::Rc;

use super::cache::Cache;
use super::catalog::{Catalog, Problem};
use super::error::{Error, Result, code};
use super::postgres::{Mode, connect};
use super::server::Server;
use super::status::Status;
use crate::config::Follow;
use crate::tenant::Services;

#[derive(Default)]
pub struct Findings {
    /// Each with its label.
    pub lines: Vec<(&'static str, String)>,
    pub could_miss_changes: bool,
}

impl Findings {
    fn add(&mut self, label: &'static str, problem: Problem) {
        self.lines.push((label, problem.text));
        self.lines.extend(problem.sql.into_iter().map(|sql| ("", sql)));
    }

    fn fail(&mut self, problem: Problem) {
        self.could_miss_changes = true;
        self.add("wrong", problem);
    }
}

/// `services` is None if the back end itself has failed the probe.
pub async fn probe(follow: &Follow, services: Option<&Rc<Services>>) -> Findings {
    let mut findings = Findings::default();
    findings.lines.push(("follow", follow.server.to_string()));
    if let Err(error) = examine(follow, &mut findings).await {
        findings.fail(refusal(error, follow));
    }
    if let Some(services) = services
        && let Err(error) = Cache::new(services, follow, &Status::new(follow)).checkpoint().await
    {
        let text = format!("{error}. The back end URL's user needs ~larder:follow:* to take turns with other proxies");
        findings.fail(Problem::new(text, []));
    }
    if !findings.could_miss_changes {
        let tables: Vec<_> = follow.tables.iter().map(|table| table.label.as_str()).collect();
        findings.lines.push(("works", format!("following {}", tables.join(", "))));
    }
    findings
}

async fn examine(follow: &Follow, findings: &mut Findings) -> Result<()> {
    let mut sql = connect(&follow.server, Mode::Queries).await?;
    let server = Server::read(&mut sql, &follow.slot).await?;
    findings.lines.push(("server", format!("Postgres {}", server.major_version)));
    findings.lines.push(("slot", describe_slot(&server, &follow.slot)));
    server.problems(&follow.slot).into_iter().for_each(|problem| findings.fail(problem));
    // Hosted services grant replication in ways of their own, so the role's attribute counts only after a refusal.
    if let Err(error) = connect(&follow.server, Mode::Replication).await {
        if error.message.contains("max_wal_senders") {
            let assignment = format!("max_wal_senders = {}", server.max_senders + 4);
            findings.fail(Problem::of_setting(&error.message, &assignment));
        } else if server.has_replication_role || error.code != code::INSUFFICIENT_PRIVILEGE {
            findings.fail(Problem::new(error.message, []));
        }
        if !server.has_replication_role {
            let sql = format!("ALTER ROLE {} REPLICATION;", Problem::identifier(&follow.server.user));
            findings.fail(Problem::new(format!("role {} lacks REPLICATION", follow.server.user), [sql]));
        }
    }
    let catalog = Catalog::read(&mut sql, &server, follow).await?;
    catalog.problems(follow).into_iter().for_each(|problem| findings.fail(problem));

    if !server.limits_slot_size {
        let text = format!(
            "max_slot_wal_keep_size is not set, so a slot that no proxy reads can fill Postgres's disk. When you stop \
             using larder, drop it with pg_drop_replication_slot('{}')",
            follow.slot
        );
        let sql = ["ALTER SYSTEM SET max_slot_wal_keep_size = '10GB';", "SELECT pg_reload_conf();"];
        findings.add("warning", Problem::new(text, sql.map(String::from)));
    }
    if server.may_count_as_replica {
        let text = "synchronous_standby_names matches larder, which is no replica. The slot then cannot advance past \
                    an open transaction, so name the replicas there";
        findings.add("warning", Problem::new(text, []));
    }
    Ok(())
}

fn describe_slot(server: &Server, name: &str) -> String {
    let Some(slot) = &server.slot else { return format!("{name} will be created when larder starts") };
    let size = slot.size.as_deref().unwrap_or("none");
    match slot.reader {
        _ if slot.is_lost => format!("{name} has lost its place in the log, and will be created again"),
        Some(_) => format!("{name} is being read, and keeps {size} of log"),
        None => format!("{name} is not being read, and keeps {size} of log"),
    }
}

fn refusal(error: Error, follow: &Follow) -> Problem {
    let role = Problem::identifier(&follow.server.user);
    let sql = match error.code.as_str() {
        code::INSUFFICIENT_PRIVILEGE if error.message.contains("database") => {
            Some(format!("GRANT CONNECT ON DATABASE {} TO {role};", Problem::identifier(&follow.server.database)))
        }
        // Postgres does not tell a wrong password from a missing role.
        code::NOT_AUTHORIZED | code::WRONG_PASSWORD if !error.message.contains("pg_hba.conf") => {
            Some(format!("CREATE ROLE {role} LOGIN REPLICATION PASSWORD '...'; -- unless it exists"))
        }
        _ => None,
    };
    Problem::new(error.message, sql)
}
