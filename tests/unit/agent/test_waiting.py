from dmac_agent.transport.peer import Peer, RetrySchedule


def test_an_agents_own_pause_does_not_count_against_a_neighbour():
    wait, silent = RetrySchedule(patience=3.0, began=10.0), [Peer("south")]
    for now in (10.5, 500.0, 500.8, 501.6, 502.4):
        assert wait.lost(silent, now) is None
    assert "south stayed away" in str(wait.lost(silent, 503.0))
