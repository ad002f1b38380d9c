import pytest

from dmac_agent.transport.peer import Peer
from dmac_agent.transport.waiting import Wait
from dmac_protocol.errors import PeerError


def test_an_agents_own_pause_does_not_count_against_a_neighbour():
    wait, silent = Wait(patience=3.0, began=10.0), [Peer("south")]
    for now in (10.5, 500.0, 500.8, 501.6, 502.4):
        wait.has_just_stalled(silent, now)
    with pytest.raises(PeerError, match="south stayed away"):
        wait.has_just_stalled(silent, 503.0)
