"""A real Prometheus, and its text format."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlencode

import yaml

from support.larder import ROOT
from support.ports import HOST, free_port
from support.process import Process


def samples(larder):
    """What `/metrics` gives now, by each series' name and labels as they are spelled there."""
    status, text = larder.http_get("/metrics")
    assert status == 200
    return {series: float(value) for series, value in re.findall(r"^([^#].*) (\S+)$", text, re.MULTILINE)}


class Prometheus(Process):
    """Runs `config/prometheus.yml`, but scrapes only the given larder, and often."""

    def __init__(self, larder):
        self.port = free_port()
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        super().__init__("prometheus", [*command, f"--web.listen-address={HOST}:{self.port}"])
        config = yaml.safe_load((ROOT / "config/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
        config["rule_files"] = [str(ROOT / "config" / name) for name in config["rule_files"]]
        [job] = config["scrape_configs"]
        job["static_configs"] = [{"targets": [f"{HOST}:{larder.admin_port}"]}]
        (self.directory / "prometheus.yml").write_text(yaml.safe_dump(config))

    def is_ready(self):
        return "Server is ready" in self.log

    def api(self, path, **parameters):
        with closing(HTTPConnection(HOST, self.port, timeout=20)) as connection:
            connection.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
            answer = json.load(connection.getresponse())
        assert answer["status"] == "success", (parameters, answer)
        return answer["data"]

    def query(self, expression):
        """The value of each series that the expression gives."""
        return [float(series["value"][1]) for series in self.api("query", query=expression)["result"]]
