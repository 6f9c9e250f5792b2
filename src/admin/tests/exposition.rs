use std::collections::BTreeSet;

use super::*;
use crate::config::RuleLabel;
use crate::metrics::{Counter, Gauge, OriginResult, Outcome, Pattern, Timer};

const MANUAL: &str = include_str!("../../../docs/monitoring.md");
const ALERTS: &str = include_str!("../../../config/alerts.yml");
const DASHBOARD: &str = include_str!("../../../config/grafana.json");

/// Scrapes after two workers did the same work, under two rules that read alike.
async fn scrape(enabled: bool, backend: Backend) -> String {
    let metrics = Metrics::new(enabled, 5);
    for id in 0..2 {
        let (recorder, rule) = (metrics.recorder(), RuleLabel { id, text: "a\"b\\c\n{d}".into() });
        recorder.commands(3);
        recorder.key(b"likes:kristoff");
        recorder.outcome(Pattern::MemoGet, Outcome::Stale, Some(&rule));
        recorder.origin(&rule, OriginResult::NotModified);
        recorder.add(Counter::BytesSaved, 100);
        recorder.adjust(Gauge::Clients, 4);
        recorder.latency(Timer::Request, Duration::from_millis(250), 3);
    }
    Server::start(metrics, backend).await.get("/metrics").await.body
}

fn assert_lines(text: &str, expected: &[&str]) {
    for line in expected {
        assert!(text.lines().any(|actual| actual == *line), "no `{line}` in:\n{text}");
    }
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_')
        .filter(|word| word.starts_with("larder_") || (cfg!(target_os = "linux") && word.starts_with("process_")))
        .collect()
}

#[tokio::test]
async fn a_scrape_reports_what_was_recorded_and_names_no_key() {
    let text = scrape(true, Backend::Up).await;
    assert_lines(
        &text,
        &[
            "larder_commands_total 6",
            r#"larder_outcomes_total{command="memoget",outcome="stale"} 2"#,
            r#"larder_outcomes_total{command="mtget",outcome="missing"} 0"#,
            r#"larder_rule_outcomes_total{rule="a\"b\\c\n{d}",command="memoget",outcome="stale"} 2"#,
            r#"larder_origin_requests_total{rule="a\"b\\c\n{d}",result="not_modified"} 2"#,
            "larder_saved_bytes_total 200",
            "larder_connected_clients 8",
            "larder_backend_up 1",
            r#"larder_request_duration_seconds_bucket{le="0.1"} 0"#,
            r#"larder_request_duration_seconds_bucket{le="0.25"} 6"#,
            r#"larder_request_duration_seconds_bucket{le="+Inf"} 6"#,
            "larder_request_duration_seconds_sum 1.5",
            r#"larder_warm_last_run_timestamp_seconds{warm_job="2"} 1700000000.0"#,
            r#"larder_warm_last_run_success{warm_job="2"} 1.0"#,
            r#"larder_warm_last_run_success{warm_job="3"} 0.0"#,
        ],
    );
    assert!(!text.contains(r#"warm_job="1""#) && !text.contains("kristoff"), "{text}");
}

#[tokio::test]
async fn disabled_counters_are_left_out_rather_than_zero() {
    let text = scrape(false, Backend::Down).await;
    assert_lines(&text, &["larder_connected_clients 8", "larder_backend_up 0"]);
    assert!(!text.contains("_total") && !text.contains("_bucket"), "{text}");
}

#[tokio::test]
async fn the_dashboard_alerts_and_manual_name_only_metrics_that_exist() {
    let text = scrape(true, Backend::Up).await;
    let exported = metric_names(&text);
    for file in [DASHBOARD, ALERTS, MANUAL] {
        let named = metric_names(file);
        assert!(!named.is_empty());
        assert_eq!(&named - &exported, BTreeSet::new());
    }
    serde_json::from_str::<serde_json::Value>(DASHBOARD).unwrap();
}

#[tokio::test]
async fn the_manual_lists_every_metric_outcome_and_alert() {
    let text = scrape(true, Backend::Up).await;
    let families = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let alerts = ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: "));
    for name in families.chain(alerts).chain(Outcome::ALL.map(Outcome::name)) {
        assert!(MANUAL.contains(&format!("`{name}`")), "{name} is not in the manual");
    }
}
