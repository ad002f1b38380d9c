"""Junk at an agent's and the coordinator's doors, on loopback."""

import contextlib
import json
import math
import signal
import socket
import time

import msgpack
import psutil
import pytest
import zmq

from dmac_protocol.addresses import split_address
from dmac_protocol.keys import KeyPair, load_key
from dmac_protocol.links.sockets import secure_client
from harness.cluster import Cluster, results_of, wait_until
from support import LONG_RUN, cli, client, round_message
from zmtp import CurveStream

SEEDED = (*LONG_RUN, "--noise-seed=1")


@contextlib.contextmanager
def paused_run(system, expected):
    """A run held still by a stopped agent, and which must afterwards end as an undisturbed one does."""
    with Cluster(system, SEEDED) as cluster:
        cluster.start()
        cluster.reach("mg01", 100)
        cluster.processes["mg04"].send_signal(signal.SIGSTOP)
        wait_until(lambda: "stalled" in cluster.output("mg05"))
        yield cluster, json.loads((system / "agents" / "mg01" / "result.json").read_text())["run"]
        cluster.processes["mg04"].send_signal(signal.SIGCONT)
        assert set(cluster.wait().values()) == {0}
    assert results_of(system) == expected


@pytest.mark.slow
def test_junk_changes_no_result_and_is_logged_rarely(small, undisturbed):
    with paused_run(small, undisturbed) as (cluster, run):
        target, now = cluster.network.agents[0], cluster.round_of("mg01")
        plausible = [msgpack.packb(round_message(run, number)) for number in range(now, now + 60)]
        for outsider in (KeyPair.from_secret(b"s" * 32), load_key(small / "agents" / "mg03")):
            with client(zmq.PUSH, target, outsider) as connection, contextlib.suppress(zmq.Again):
                for frame in plausible:
                    connection.send(frame, zmq.NOBLOCK)
        with socket.create_connection(split_address(target.address)) as raw:
            raw.sendall(b"GET / HTTP/1.1\r\n\r\n" + plausible[0])

        junk = [b"", b"\xc1", b"\x91" * 2000]
        for fields in (
            round_message("0" * 12, now + 5),
            round_message(run, 10**9),
            round_message(run, now + 5, price=[math.nan]),
            round_message(run, now + 5, mismatch=[math.inf]),
            round_message(run, now + 5, price=[1.0, 2.0]),
            round_message(run, now - 5),
            round_message(run, now + 5)[:-1],
            [2, 1, "0" * 12, "mg05", 5],
        ):
            junk.append(msgpack.packb(fields))
        neighbour = load_key(small / "agents" / "mg02")
        with client(zmq.PUSH, target, neighbour) as connection:
            for frame in junk * 500:
                connection.send(frame)
            connection.send(b"x" * 100_000)
        with client(zmq.DEALER, cluster.network.coordinator, neighbour) as connection:
            connection.send_multipart(junk)
        wait_until(lambda: "junk (mg02)" in cluster.output("mg01") and "stranger" in cluster.output("mg01"))
    assert cluster.output("mg01").count("junk") <= 5


@pytest.mark.slow
def test_a_routing_id_does_not_make_one_agent_another(small, undisturbed):
    with (
        paused_run(small, undisturbed) as (cluster, run),
        zmq.Context() as context,
        context.socket(zmq.DEALER) as connection,
    ):
        connection.routing_id, connection.linger = b"mg01", 0
        secure_client(connection, load_key(small / "agents" / "mg04"), cluster.network.coordinator.public_key)
        connection.connect(f"tcp://{cluster.network.coordinator.address}")
        event = {"event": "fault", "time": 1.0, "round": 424242, "kind": "junk", "peer": None}
        fingerprint = cli("check", small, "--id=mg01", "--offline", "--json", *SEEDED).json["fingerprint"]
        connection.send(msgpack.packb([3, 1, bytes.fromhex(fingerprint), "a" * 12, run, None, 0, 0, [event], None]))
        assert connection.poll(10_000)
    lines = (small / "coordinator" / "logs" / f"{run}.jsonl").read_text().splitlines()
    assert [json.loads(line)["agent"] for line in lines if "424242," in line] == ["mg04"]


@pytest.mark.skipif(not psutil.LINUX, reason="reads memory from /proc")
@pytest.mark.slow
def test_an_endless_multipart_message_cannot_fill_memory(small, undisturbed):
    """libzmq hands over no part of a message until its last, so the parts are spoken here by hand."""
    with paused_run(small, undisturbed) as (cluster, _):
        agent, sizes = psutil.Process(cluster.processes["mg01"].pid), []
        deadline = time.monotonic() + 60
        while len(sizes) < 300 and time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError),
                CurveStream(cluster.network.agents[0], load_key(small / "agents" / "mg02")) as stream,
            ):
                while len(sizes) < 300:
                    stream.send_parts(b"x" * 1400, 750)  # Each part is within the limit on a frame.
                    sizes.append(agent.memory_info().rss)
        assert len(sizes) == 300  # About 300 MB were sent.
        assert max(sizes) < 160e6
        assert "flood" in cluster.output("mg01")


@pytest.mark.slow
def test_a_round_whose_mismatch_alone_has_the_wrong_length_is_junk(small, undisturbed):
    with paused_run(small, undisturbed) as (cluster, run):
        message = round_message(run, cluster.round_of("mg01") + 5, mismatch=[1.0, 2.0])
        with client(zmq.PUSH, cluster.network.agents[0], load_key(small / "agents" / "mg02")) as connection:
            connection.send(msgpack.packb(message))
        wait_until(lambda: "junk (mg02)" in cluster.output("mg01"), 10)
