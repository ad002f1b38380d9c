"""Names with several addresses, and lookups that hang. Only the resolver is emulated."""

import os
import threading

import pytest
import zmq

from dmac.systems.build import free_addresses
from dmac_protocol.keys import KeyPair
from dmac_protocol.links.sockets import open_sockets
from dmac_protocol.network import load_network
from harness.cluster import Cluster, wait_until
from support import cli, edit, fourteen, saved

BOTH_RECORDS = """
import socket
real = socket.getaddrinfo
def lookup(host, *rest, **more):
    hosts = ("::1", "127.0.0.9", "127.0.1.1") if host == "dual.test" else (host,)
    return [record for each in hosts for record in real(each, *rest, **more)]
socket.getaddrinfo = lookup
"""


@pytest.mark.slow
def test_a_name_is_reached_at_whichever_of_its_addresses_answers(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(BOTH_RECORDS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    system = saved(fourteen(3, privacy="exact"), tmp_path)
    address = load_network(system).member("mg02").address
    port = address.split(":")[1]
    edit(system / "network.toml", address, f"dual.test:{port}")
    with Cluster(system) as cluster:
        cluster.start("coordinator", "mg03")
        cluster.start("mg02", flags=[f"--listen=127.0.1.1:{port}"])
        wait_until(lambda: all("waiting" in cluster.output(name) for name in cluster.processes))
        cli("check", system, "--id=mg01")
        cluster.start("mg01")
        assert set(cluster.wait().values()) == {0}


def test_a_lookup_that_hangs_holds_up_no_other_link(monkeypatch):
    asked, released = threading.Event(), threading.Event()
    key, (address,) = KeyPair.from_secret(os.urandom(32)), free_addresses(1)

    def hanging(_host, port, **_):
        asked.set()
        released.wait(30)
        return [(0, 0, 0, "", ("127.0.0.1", port))]

    monkeypatch.setattr("socket.getaddrinfo", hanging)
    with open_sockets(key, [key.public.hex()], bytes(16)) as sockets:
        inbox = sockets.listen(zmq.PULL, address, 1024)
        inbox.rcvtimeo = 10_000
        slow = sockets.dial(zmq.PUSH, address.replace("127.0.0.1", "slow.test"), key.public.hex())
        assert asked.wait(10)
        slow.send(b"dropped")
        direct = sockets.dial(zmq.PUSH, address, key.public.hex())
        direct.send(b"by number")
        assert inbox.recv() == b"by number"
        released.set()
        wait_until(lambda: slow.send(b"by name") or inbox.poll(10), 10)
        assert inbox.recv() == b"by name"
