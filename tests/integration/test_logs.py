"""What the service logs and counts."""

import re
import urllib.request

import pytest

from dmac.operation.metrics import metrics_of
from dmac.systems.build import free_addresses
from dmac_agent.web_server import serving
from dmac_protocol.health import Health, LatestSlot
from serving import fast
from support import cli, saved, system_of


def test_a_verbose_service_logs_each_state_with_a_time_and_a_level_and_no_private_number(tmp_path):
    owners = [
        {"id": f"mg0{k}", "demand": 9.7531 + k, "generator": [{"c2": 0.13579, "c1": 2.4681 + k, "pmax": 86.42}]}
        for k in (1, 2, 3)
    ]
    system = saved(system_of(owners, privacy="exact"), tmp_path)
    log = cli("serve", system, *fast(1), "--verbose").err
    states = re.findall(r"^\d{4}-\S+Z DEBUG   mg01: \S+: ([A-Z]+), on", log, re.MULTILINE)
    assert states == ["READY", "GREETING", "LINKED", "RUNNING", "FINISHING", "LEAVING", "AGREED"]
    assert re.search(r"Z INFO    coordinator: \S+ agreed among 3", log)
    assert not re.search(r"\.753|\.1357|\.468|86\.42", log)
    assert "DEBUG" not in cli("serve", system, *fast(1, first=1)).err


def test_a_slot_that_is_confirmed_late_lowers_no_counter():
    health = Health(["agreed", "unconfirmed"])
    health.count("unconfirmed", LatestSlot())
    health.count("unconfirmed", LatestSlot(), earlier_status="unconfirmed")
    health.count("agreed", LatestSlot(), earlier_status="unconfirmed")
    assert health.counts == {"agreed": 1, "unconfirmed": 0}
    assert re.findall(r'status="(\w+)"} (\d)', metrics_of(health)) == [("agreed", "1"), ("unconfirmed", "1")]


def test_a_web_request_that_fails_is_logged_without_the_exceptions_text(caplog):
    def respond(*_):
        raise ValueError("a private 12.5")

    (address,) = free_addresses(1)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serving(address, "--http", respond), pytest.raises(ConnectionError):
        opener.open(f"http://{address}/", timeout=5)
    assert "failed with ValueError in respond" in caplog.text
    assert "12.5" not in caplog.text
