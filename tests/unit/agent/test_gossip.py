"""One agent's state machine, fed chosen messages with no socket."""

import numpy as np
import pytest

from dmac.systems.examples import microgrids
from dmac_agent.algorithms.gossip.stopping import UNGRADED, ProgressMeter
from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.blur import BlurredGenerator, blurred
from dmac_agent.privacy.sampler import derive
from dmac_agent.runs.gossip import start_agent
from dmac_agent.storage.run_state import RunState
from dmac_protocol.messages import Round
from support import fourteen, system_of


def first_agent(whole, secret):
    (neighbourhood,) = neighbourhoods_for(whole.network, parameters_for(whole.network), ["mg01"])
    state = RunState(1, "a" * 12, "", secret, b"", "", "")
    return start_agent(
        neighbourhood, whole.owners[0], whole.owners[0].problem(), state, None, [b""] * len(neighbourhood.peers)
    )


def test_relaxed_admm_keeps_its_mismatch_to_itself():
    assert first_agent(fourteen(2, privacy="local"), b"s").message.mismatch == []
    assert len(first_agent(fourteen(2, privacy="local", rule="tracking-admm"), b"s").message.mismatch) == 1


@pytest.mark.parametrize("huge", [1e9, 1e20, 1e90])
def test_a_neighbours_huge_value_brings_noise_above_the_rounding_error(huge):
    whole, sent = fourteen(2), []
    for number in range(30):
        agent = first_agent(whole, derive(b"seed", str(number)))
        agent.advance([Round(1, "a" * 12, 0, UNGRADED, [huge], [0.0])])
        sent.append(agent.message.price[0] - agent.state[0])
    assert np.abs(sent).mean() > 2**20 * np.spacing(huge / 2)


@pytest.mark.parametrize("ramp", [None, 40.0])
def test_after_the_last_noise_adjacent_inputs_send_the_same_bits(ramp):
    """Give two adjacent agents one transcript, as the proof does. When the noise ends, they must not differ."""
    nodes = []
    for demand in ([10.0, 30.0], [10.7, 29.3]):
        agents = microgrids(2)
        agents[0] |= {"demand": demand, "generator": [{"c2": 0.04, "c1": 2.0, "pmax": 80.0, "ramp": ramp}]}
        nodes.append(first_agent(system_of(agents, 2, q=0.3, alpha=0.003), b"s"))
    first, second = nodes
    for number in range(10):  # 0.3⁸ is below 1e-4, and two closing rounds follow.
        assert (number < 3) <= (first.state[1] != second.state[1]).any()
        second.sent = first.sent
        for agent in nodes:
            agent.advance([Round(1, "a" * 12, number, UNGRADED, [4.0, 4.2 + number / 50], [1.0, -1.0])])
    np.testing.assert_array_equal(first.state, second.state)
    assert first.message.mismatch == second.message.mismatch == first.state[1].tolist()


def test_the_flag_does_not_depend_on_the_unmasked_state():
    parameters = parameters_for(fourteen().network)
    first, second = (
        ProgressMeter(parameters, (6.0, y, 3.0), float).measure((6.0, y, 3.0), (99.0, -5.0), (0.0, 0.0), -5.0)
        for y in (-5.0, 7.0)
    )
    assert first == second


def test_what_blur_keeps_of_a_piecewise_cost_holds_no_digit_of_c1():
    fixed = {"pmax": 50.0, "points": [(0, 0), (20, 7), (50, 31)], "marginal": 7.5, "rise": 0.0}
    first, *others = (BlurredGenerator(c1=c1, **fixed).offer(1) for c1 in (7.2, 7.37, 7.61, 7.93))
    assert others == [first] * 3


def test_a_blurred_offer_holds_no_trace_of_the_true_c2():
    """With noise that brings two costs to the same numbers, the offers must be the same in every period."""
    offers = []
    for c2 in (1 / 32, 1 / 16):
        unit = {"c2": c2, "c1": 3.0, "pmin": [0.0, 10.0], "pmax": 50.0, "points": [(0, 0), (20, 0), (50, 30)]}
        whole = system_of([{"id": "a", "demand": 20.0, "generator": [unit], "blur": {}}], 2)
        owner, draws = whole.owners[0], iter([0.0, np.log(0.1)])

        def draw(scale, grid, draws=draws, c2=c2):
            target = next(draws)
            return target and round(target / grid) - round(np.log(2 * c2) / grid)

        bounds = system_of([{"id": "b", "demand": 1.0, "generator": [{"c1": 3.0, "pmax": 5.0}]}]).network.bounds
        offers.append(blurred(owner, bounds, False, draw).spec.generator[0].offer(2).pieces)
    assert offers[0] == offers[1]
    assert offers[0][1][0].marginal == pytest.approx(3 + 0.1 * 10)
