import math

import zmq

from dmac.systems.build import free_addresses
from dmac_agent.transport.peer import Peer, RetrySchedule
from dmac_protocol.keys import KeyPair
from dmac_protocol.links.redials import Redials
from dmac_protocol.links.sockets import open_sockets


def test_an_agents_own_pause_does_not_count_against_a_neighbour():
    wait, silent = RetrySchedule(patience=3.0, began=10.0), [Peer("south")]
    for now in (10.5, 500.0, 500.8, 501.6, 502.4):
        assert wait.lost(silent, now) is None
    assert "south stayed away" in str(wait.lost(silent, 503.0))


def test_a_party_that_stays_unreachable_is_dialled_ever_more_rarely():
    redials, attempts = Redials(0.0), 0.0
    with open_sockets(KeyPair.from_secret(bytes(32)), [], b"") as factory:
        socket = factory.dial(zmq.PUSH, free_addresses(1)[0], "11" * 32).socket
        assert socket.reconnect_ivl_max == 200
        for second in range(86_400):
            if redials.is_due(second):
                socket.close()
                socket = factory.dial(zmq.PUSH, free_addresses(1)[0], "11" * 32, pause=redials.pause).socket
                attempts += 1 + math.log2(socket.reconnect_ivl_max / socket.reconnect_ivl)
            attempts += 1000 / socket.reconnect_ivl_max
        assert socket.reconnect_ivl_max <= 15_000
    assert attempts < 10_000
