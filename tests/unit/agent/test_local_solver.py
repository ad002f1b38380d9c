"""What an owner's own solver does when a part of it fails."""

import numpy as np
import pytest

from dmac_protocol.errors import DmacError, ExitStatus
from support import system_of

STORE = {"id": "a", "demand": 1.0, "battery": [{"power": 2.0, "energy": 10.0, "start": 5.0}]}


def test_a_failed_factorization_leaves_the_interior_point_answer(monkeypatch):
    owner, prices = system_of([STORE], 2).owners[0], np.array([9.0, 1.0])
    problem = owner.problem()
    problem.respond(-prices, 0.1)

    def failing(*_, **__):
        raise RuntimeError("Input matrix is not quasi-definite")

    monkeypatch.setattr("dmac_agent.economics.active_set.ActiveSet._factor", failing)
    for _ in range(2):
        assert problem.respond(prices, 0.1) == pytest.approx([2, -2], abs=1e-6)


def test_a_solver_that_fails_at_once_does_not_blame_the_limits(monkeypatch):
    owner = system_of([STORE], 2).owners[0]
    monkeypatch.setattr("dmac_agent.economics.polytope._MOST_ITERATIONS", 1)
    with pytest.raises(DmacError, match="the local solver failed") as failure:
        owner.problem()
    assert failure.value.status is ExitStatus.INTERNAL


def test_limits_that_do_contradict_are_named():
    block = {"coupling": [[1, 1]], "lower": [0, 0], "upper": [1, 1], "equal": [[1, 1, 3]]}
    with pytest.raises(DmacError, match="contradict each other"):
        system_of([{"id": "a", "demand": 1.0, "block": [block]}])
