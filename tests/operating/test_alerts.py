"""Prometheus's own evaluator raises the alerts for the series that should raise them."""

import subprocess

import pytest
import yaml

from support.larder import ROOT

POD = '{job="kubernetes-pods",instance="a"}'
GONE = "1 1 0x10"
CASES = {
    "a sidecar under any job's name": ({f"up{POD}": GONE, f"larder_build_info{POD}": "1 1 stale"}, "LarderDown", 1),
    "another program of that job": ({f"up{POD}": GONE}, "LarderDown", 0),
    "a proxy that never started": ({'up{job="larder",instance="a"}': "0x12"}, "LarderDown", 1),
    "one shard is down": (
        {f"larder_backend_down{POD}": "0 1x12", f"larder_backend_up{POD}": "1x12"},
        "LarderOutage",
        1,
    ),
    "Redis is full": ({f"larder_outage_leases_total{POD}": "0+5x12"}, "LarderOutage", 1),
    "an outage is over": (
        {f"larder_backend_down{POD}": "1 1 0x10", f"larder_outage_leases_total{POD}": "0 5x12"},
        "LarderOutage",
        0,
    ),
    "Postgres is far ahead": ({f"larder_follow_lag_seconds{POD}": "0+60x12"}, "LarderFollowLagging", 1),
    "a large commit took a minute": ({f"larder_follow_lag_seconds{POD}": "0x11 50"}, "LarderFollowLagging", 0),
    "a table left the publication": ({f"larder_follow_up{POD}": "1 0x12"}, "LarderFollowFailing", 1),
    "loads keep queueing": ({f"larder_loads_queued{POD}": "3x12"}, "LarderLoadsQueued", 1),
}


@pytest.mark.parametrize(("series", "alert", "firing"), CASES.values(), ids=CASES)
def test_an_alert_fires_for_its_cause_alone(tmp_path, series, alert, firing):
    count = f'count(ALERTS{{alertname="{alert}",alertstate="firing"}}) or vector(0)'
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [{"expr": count, "eval_time": "12m", "exp_samples": [{"labels": "{}", "value": firing}]}],
    }
    path = tmp_path / "case.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ROOT / "config/alerts.yml")], "tests": [case]}))
    tested = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True, timeout=60)
    assert tested.returncode == 0, tested.stdout + tested.stderr
