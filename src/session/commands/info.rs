//! `INFO`: the back end's sections, and larder's own.

use std::time::Duration;

use crate::command::is_about_larder;
use crate::resp::{Encode, Frame, Request};
use crate::session::client::Client;
use crate::session::{Reply, cluster, presentation};

/// larder's own section is most wanted when the back end does not answer.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

pub async fn info(client: &Client, request: &Request) -> Reply {
    let sections = request.args().skip(1);
    let mut text = String::new();
    if sections.len() == 1 && sections.is(0, "larder") {
        let reply = tokio::time::timeout(LONGEST_WAIT, client.ask(request.raw())).await.unwrap_or_default();
        if ["NOAUTH", "NOPERM", "WRONGPASS"].iter().any(|code| reply.is_error_with(code)) {
            return Err(reply);
        }
    } else {
        let reply = client.ask(request.raw()).await.ok()?;
        if !client.router().is_cluster() && !presentation::is_cluster(client) && !is_about_larder(sections) {
            return Ok(reply);
        }
        text = presentation::in_mode(client, &reply.string());
        if client.router().is_cluster() {
            text = with_totals(client, request, text).await;
        }
    }
    if is_about_larder(sections) {
        text += if text.is_empty() { "" } else { "\r\n" };
        text += &(client.context.info)();
    }
    Ok(Frame::build(|out| out.verbatim(text.as_bytes(), client.protocol())))
}

async fn with_totals(client: &Client, request: &Request, report: String) -> String {
    // Clients send INFO as they connect, so a frozen shard must not hold it up.
    let router = client.router();
    if router.primaries().iter().any(|node| router.backend.is_silent(node)) {
        return report;
    }
    match cluster::ask_all(client, request.raw()).await {
        Ok(all) => cluster::with_totals(&report, &all),
        Err(_) => report,
    }
}
