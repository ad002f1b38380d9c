"""One agent's state machine, fed chosen messages with no socket."""

import numpy as np
import pytest

from dmac_agent.blur import blurred
from dmac_agent.noise import derive
from dmac_agent.offers import offers_of
from dmac_agent.plan import plan_for
from dmac_agent.rounds import first_node
from dmac_agent.seat import seats_for
from dmac_agent.store import Unfinished
from dmac_agent.supervisor import UNGRADED, Watch
from dmac_protocol.messages import Round
from support import fourteen, model_of


def first_agent(model, secret):
    (seat,) = seats_for(model.network, plan_for(model.network), ["mg01"])
    state = Unfinished(1, "a" * 12, "", secret, b"", "", "")
    return first_node(seat, model.owners[0], model.owners[0].problem(), state, None, [b""] * len(seat.peers))


def test_relaxed_admm_keeps_its_mismatch_to_itself():
    assert first_agent(fourteen(2, privacy="local"), b"s").message.mismatch == []
    assert len(first_agent(fourteen(2, privacy="local", rule="tracking-admm"), b"s").message.mismatch) == 1


@pytest.mark.parametrize("huge", [1e9, 1e20, 1e90])
def test_a_neighbours_huge_value_brings_noise_above_the_rounding_error(huge):
    model, sent = fourteen(2), []
    for number in range(30):
        node = first_agent(model, derive(b"seed", str(number)))
        node.advance([Round(1, "a" * 12, 0, UNGRADED, [huge], [0.0])])
        sent.append(node.message.price[0] - node.state[0])
    assert np.abs(sent).mean() > 2**24 * np.spacing(huge / 2)


def test_the_flag_does_not_depend_on_the_unmasked_state():
    plan = plan_for(fourteen().network)
    first, second = (
        Watch(plan, (6.0, y, 3.0), float).measure((6.0, y, 3.0), (99.0, -5.0), (0.0, 0.0), -5.0) for y in (-5.0, 7.0)
    )
    assert first == second


def test_a_blurred_offer_holds_no_trace_of_the_true_c2():
    """With noise that brings two costs to the same numbers, the offers must be the same in every period."""
    offers = []
    for c2 in (1 / 32, 1 / 16):
        unit = {"c2": c2, "c1": 3.0, "pmin": [0.0, 10.0], "pmax": 50.0, "points": [(0, 0), (20, 0), (50, 30)]}
        model = model_of([{"id": "a", "demand": 20.0, "generator": [unit], "blur": {}}], 2)
        spec, draws = model.owners[0].spec, iter([0.0, np.log(0.1)])

        def draw(scale, grid, draws=draws, c2=c2):
            target = next(draws)
            return target and round(target / grid) - round(np.log(2 * c2) / grid)

        bounds = model_of([{"id": "b", "demand": 1.0, "generator": [{"c1": 3.0, "pmax": 5.0}]}]).network.bounds
        offers.append(blurred(spec, offers_of(spec, 2), bounds, draw)[0].pieces)
    assert offers[0] == offers[1]
    assert offers[0][1][0].marginal == pytest.approx(3 + 0.1 * 10)
