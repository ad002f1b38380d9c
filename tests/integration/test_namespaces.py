"""Fourteen agents, each on a network namespace of its own."""

import struct
import subprocess
import time
from contextlib import closing

import pytest

from dmac_agent.storage.journal import Journal
from dmac_agent.storage.results import read_result
from dmac_protocol.messages import Round
from harness import soak
from harness.cluster import Cluster, results_of
from harness.testbed import Testbed, unavailable
from support import cli, fourteen, saved

pytestmark = pytest.mark.slow

SHORT = ("--noise-seed=1", "--privacy=shared", "--rule=relaxed-admm")
TOTALS = ("--noise-seed=1", "--privacy=shared")
LONG = ("--noise-seed=1",)


@pytest.fixture(autouse=True)
def _needs_namespaces():
    if reason := unavailable():
        pytest.skip(reason)


@pytest.fixture
def play(tmp_path):
    """Runs a system on loopback, and then on the testbed under a disturbance, and compares the results."""
    system = saved(fourteen(), tmp_path)

    def play(flags, before=lambda testbed: None, during=lambda testbed, cluster: None):
        cli("run", system, *flags)
        expected = results_of(system)
        with Testbed(15) as testbed, Cluster(system, flags, testbed.assign_hosts(system)) as cluster:
            before(testbed)
            cluster.start(*cluster.network.ids, flags=["--keep-journal"])
            cluster.start("coordinator")
            during(testbed, cluster)
            assert set(cluster.wait(*cluster.network.ids, seconds=300).values()) == {0}
        assert results_of(system) == expected
        return cluster, read_result(system / "agents" / "mg01").outcome

    return play


def test_a_partition_of_ten_seconds(play):
    def partition(testbed, cluster):
        testbed.filter(
            1, "ip saddr != 10.77.0.1 limit rate over 500/second burst 100 packets drop"
        )  # Holds the run back.
        cluster.reach("mg01", 20)
        for host in range(1, 15):
            testbed.filter(host, f"ip saddr {'10.77.0.9-10.77.0.15' if host < 8 else '10.77.0.1-10.77.0.8'} drop")
        time.sleep(10)
        for host in range(1, 15):
            testbed.filter(host, "")

    assert play(LONG, during=partition)[1].round_seconds > 10


def lose_a_tenth(testbed):
    for host in range(15):
        testbed.filter(host, "numgen random mod 100 < 10 drop")


def test_ten_percent_packet_loss(play):
    assert play(SHORT, before=lose_a_tenth)[1].round_seconds > 2


def test_totals_come_through_packet_loss(play):
    assert play(TOTALS, before=lose_a_tenth)[1].rounds <= 12


def test_delay_with_jitter(play):
    outcome = play(SHORT, before=lambda testbed: testbed.delay(20, 8))[1]
    assert outcome.round_seconds > 0.015 * outcome.rounds


def test_reset_connections(play):
    def reset(testbed):
        for host in range(1, 15):
            testbed.filter(host, "tcp dport 7000 numgen random mod 500 < 1 counter reject with tcp reset")

    def count(testbed, cluster):
        cluster.reach("mg01", 320)
        rules = [
            subprocess.check_output([*testbed.on(host), "nft", "list", "ruleset"], text=True) for host in range(1, 15)
        ]
        assert sum("packets 0 " not in rule for rule in rules) > 7

    play(("--privacy=none", "--rule=diff-dmac"), before=reset, during=count)


def test_a_capture_shows_no_plaintext_value(play, tmp_path):
    captures = []

    def capture(testbed):
        command = [
            "tcpdump",
            "-Z",
            "root",
            "-i",
            "port1",
            "--immediate-mode",
            "-s",
            "512",
            "-w",
            tmp_path / "links.pcap",
            "tcp port 7000",
        ]
        captures.append(subprocess.Popen([*testbed.on(None), *command], stderr=subprocess.PIPE))
        assert b"listening" in captures[0].stderr.readline()

    try:
        cluster, outcome = play(("--privacy=none",), before=capture, during=lambda _, cluster: cluster.wait())
    finally:
        for process in captures:
            process.terminate()
            process.communicate(timeout=10)
    data = (tmp_path / "links.pcap").read_bytes()
    assert data.count(b"\x07MESSAGE") > 4 * outcome.rounds
    with closing(Journal(cluster.system / "agents" / "mg01" / "journal.bin", 4, 1, Round)) as journal:
        messages = [message for record in journal.replay() for message in record]
    values = {value for message in messages for value in (*message.price, *message.mismatch) if value % 0.25}
    assert len(values) > 100
    assert not [value for value in values for order in "<>" if struct.pack(f"{order}d", value) in data]
    assert messages[0].run.encode() not in data


def test_a_short_soak_in_every_mode():
    assert soak.soak(runs=7, seed=0, namespaces=True, agents=7) == 0
