"""The totals rule's conditions, on agents' own state machines with no socket. docs/privacy.md lists them."""

import math
import random

import msgspec
import numpy as np
import pytest
from scipy import stats

from dmac import DmacError
from dmac.studies.reference import solve
from dmac.studies.simulation import simulate
from dmac.systems import build
from dmac.systems.examples import microgrids
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals import splitting
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.privacy.masked_sum import Layout, Masks, as_number, in_steps
from dmac_agent.privacy.masks import masked_base
from dmac_agent.privacy.sampler import derive, gaussian
from dmac_agent.storage.answer_digests import AnswerDigests
from dmac_protocol.errors import ExitStatus
from dmac_protocol.size_limits import MAX_TOTALS
from harness.community import community
from harness.in_process import agents_of, total_of
from support import fourteen, system_of


def learned_in(whole, seed=b"seed"):
    agents, learned = agents_of(whole, seed), []
    while agents[0].search.verdict is None:
        total = total_of(agents)
        learned.append([agent.take(total) for agent in agents][0])  # noqa: RUF015 (every agent must take it)
    return learned


def ramped(demand=(10.0, 20.0, 12.0), **options):
    agents = [agent | {"demand": list(demand)} for agent in microgrids(4)]
    agents[0]["generator"][0]["ramp"] = 2.0
    return system_of(agents, 3, **{"privacy": "exact", "search": "splitting"} | options)


def test_a_mask_changes_with_everything_that_two_ends_must_agree_on():
    def mask(secret=b"pair", fingerprint=b"file", run="run", earlier=b"total", step=1, query=(4.0,)):
        masks = Masks([(1, secret)], fingerprint, run)
        masks.record(masks.context(0, [1.0]), earlier)
        return masks.mask(masks.context(step, query), 48)

    changes = {"secret": b"other", "fingerprint": b"other", "run": "other", "earlier": b"other", "step": 2}
    variants = [
        mask(),
        mask(query=(math.nextafter(4.0, 5),)),
        *(mask(**{key: value}) for key, value in changes.items()),
    ]
    assert len(set(variants)) == len(variants)
    assert mask() == variants[0]


def test_an_owner_who_is_sent_a_total_of_its_own_spoils_the_sum_and_shows_nothing():
    agents = agents_of(fourteen(5, privacy="exact"))
    total = total_of(agents)
    for agent in agents:
        # The last slot is the mismatch at the higher price, so the victim derives prices that nobody else does.
        agent.take(total[:-10] + bytes([total[-10] ^ 1]) + total[-9:] if agent is agents[2] else total)
    assert agents[2].search.method.query != agents[0].search.method.query
    assert agents[0].take(total_of(agents))[1] == []
    assert agents[0].search.verdict is ExitStatus.SPOILED


def test_a_false_total_spoils_the_sum_even_where_it_leaves_the_query_unchanged():
    agents = agents_of(ramped())
    total = total_of(agents)
    for agent in agents:
        agent.take(total[:-1] + bytes([total[-1] ^ 1]) if agent is agents[2] else total)
    assert agents[2].search.method.query == agents[0].search.method.query
    assert agents[0].take(total_of(agents))[1] == []


def test_a_lie_that_breaks_one_agents_solver_does_not_name_it():
    """A mismatch of 1e20 MW brings a price at which a solver may fail, as the ramped agent's is made to."""
    agents = agents_of(ramped())
    respond = agents[0]._problem.respond
    agents[0]._problem.respond = lambda price, penalty: (
        respond(price, penalty) * (1 if max(abs(price)) < 1e9 else math.nan)
    )
    for lie in (0, 0, 10**30, 0, 0):
        if agents[0].search.verdict is None:
            total = total_of(agents)
            total = (as_number(total) + (lie << 128)).to_bytes(len(total), "little")
            for agent in agents:
                agent.take(total)
    assert [bool(agent.fault) for agent in agents] == [True, False, False, False]
    assert {agent.search.verdict for agent in agents} == {ExitStatus.SPOILED}


@pytest.mark.parametrize("seed", range(40))
def test_a_root_that_lies_cannot_pick_prices_freely(seed):
    """Whatever totals it invents, the prices close in on one point, halving their range in all but two steps."""
    rng, search = random.Random(seed), TotalsSearch(parameters_for(fourteen(privacy="exact").network))
    search.take([-200.0, 900.0])
    bracket, widths, stubborn = search.method.brackets[0], [], rng.random()
    while search.verdict is None:
        low, high = bracket.ends
        assert all(low.price <= price <= high.price for price in search.method.query)
        widths.append(high.price - low.price)
        search.take(sorted((-1 if rng.random() < stubborn else 1) * 10 ** rng.uniform(-7, 3) for _ in range(2)))
    assert sum(later > earlier * 0.5001 for earlier, later in zip(widths, widths[1:], strict=False)) <= 2  # noqa: RUF007
    assert search.totals <= 36


def test_no_setting_lifts_the_cap_on_totals():
    search = TotalsSearch(parameters_for(ramped(max_rounds=10**8, rho=1.0).network))
    search.take([1.0])
    while search.verdict is None and search.totals <= MAX_TOTALS:
        search.take([(-1.0) ** search.totals] * 3 + [0.0] * 3 + [9.0] * search.method.squares)
    assert (search.verdict, search.totals) == (ExitStatus.NOT_CONVERGED, MAX_TOTALS)


def test_a_step_is_never_answered_in_two_ways(tmp_path):
    first, same, other = (agents_of(fourteen(3, privacy="exact"))[0] for _ in range(3))
    other._base[0] += 1
    digests = AnswerDigests(tmp_path / "pledges")
    digests.record(0, first.answer())
    digests.close()
    digests = AnswerDigests(tmp_path / "pledges")
    digests.record(0, same.answer())
    with pytest.raises(DmacError, match="answered otherwise") as error:
        digests.record(0, other.answer())
    digests.close()
    assert error.value.status is ExitStatus.CANNOT_RESUME


def test_a_digest_stands_for_the_links_secrets_and_the_history_too():
    def digest(pair=b"pair", run="run"):
        agent = agents_of(fourteen(3, privacy="exact"))[0]
        agent._masks = Masks([(1, pair)], b"file", run)
        return agent.answer()

    assert len({digest(), digest(), digest(pair=b"another nonce"), digest(run="another")}) == 3


def test_a_digest_is_synced_before_it_counts(tmp_path, monkeypatch):
    digests, synced = AnswerDigests(tmp_path / "pledges"), []
    monkeypatch.setattr("os.fsync", lambda _: synced.append((tmp_path / "pledges").read_bytes()))
    digests.record(0, b"p" * 16)
    digests.close()
    assert synced == [b"p" * 16] * 2  # The file, and its folder.


def test_the_largest_values_add_up_and_larger_ones_are_refused():
    layout = Layout(agents=3, values=2, squares=1)
    value, square = 2**127 // 3 - 1, 2**255 // 3 - 1
    assert layout.unpack(layout.as_bytes(3 * layout.pack([value, -value, square]))) == [
        3 * value,
        -3 * value,
        3 * square,
    ]
    for numbers in ([value + 1, 0, 0], [0, -value - 1, 0], [0, 0, square + 1]):
        with pytest.raises(DmacError, match="too large"):
            layout.pack(numbers)
    for value in (math.nan, math.inf, 1e300):
        with pytest.raises(DmacError, match="too large"):
            in_steps([value], 1e-10)


def test_squares_keep_their_digits_down_to_the_tolerance():
    whole = ramped()
    squares = [total[6] for _, total, _ in learned_in(whole)[1:]]
    assert 0 < squares[-1] < 1e-12 < 1 < squares[0]


@pytest.mark.parametrize(("linked", "search"), [(False, "auto"), (True, "splitting"), (True, "newton")])
def test_shared_mode_shows_only_demand_plus_one_offset(linked, search):
    """Two runs whose demand and offsets add up alike are the same to the last bit, inner products included."""

    def system(demand, privacy):
        agents = [agent | {"demand": [16.0, 12.0]} for agent in microgrids(4)]
        agents[0]["generator"][0]["ramp"] = 2.0 if linked else None
        bounds = system_of(agents, 2).network.bounds
        agents[3]["demand"] = demand
        whole = system_of(agents, 2, privacy=privacy, search=search)
        return type(whole)(msgspec.structs.replace(whole.network, bounds=bounds), whole.owners)

    noisy = system([16.0, 12.0], "shared")
    parameters = parameters_for(noisy.network)
    scale, grid = parameters.account.offset_scale, parameters.sum_grid
    offsets = np.sum([masked_base([0.0, 0.0], scale, grid, derive(b"seed", name)) for name in ("mg01", "mg02")], axis=0)
    assert (np.abs(offsets * grid) > 0.01).all()
    assert learned_in(noisy) == learned_in(system(([16.0, 12.0] - offsets * grid).tolist(), "exact"))


def test_offsets_fill_the_grid_and_have_the_accountants_scale():
    parameters = parameters_for(fourteen(privacy="shared").network)
    scale, grid = parameters.account.offset_scale, parameters.sum_grid
    steps = np.array(masked_base([0.0] * 4000, scale, grid, b"secret"))
    assert np.abs(steps * grid).mean() == pytest.approx(scale, rel=0.05)
    assert (steps % 2).mean() == pytest.approx(0.5, abs=0.03)
    assert grid <= parameters.account.grid


def test_the_opening_total_does_not_count_the_owners_who_link_periods():
    whole = ramped()
    totals = [as_number(total_of(agents_of(whole, bytes([seed])))[16:]) for seed in range(200)]
    assert np.mean([total / 2**128 for total in totals]) == pytest.approx(0.5, abs=0.07)
    assert learned_in(whole)[0] == ([], [1.0], None)
    assert learned_in(fourteen(3, periods=2, privacy="exact"))[0] == ([], [0.0], None)


def test_owners_can_swap_data_and_leave_linked_totals_unchanged(monkeypatch):
    """Jitter is drawn alike by all, so without it the totals themselves must be the same."""
    monkeypatch.setattr(splitting, "JITTER", 0.0)
    whole = ramped()
    assert learned_in(whole) == learned_in(type(whole)(whole.network, whole.owners[::-1]))


def test_jitter_is_secret_and_gaussian_and_leaves_the_answer():
    first, second = (learned_in(ramped(), seed) for seed in (b"one", b"two"))
    assert first[:2] == second[:2]
    assert first[2][1][3:6] != pytest.approx(second[2][1][3:6], rel=1e-3)
    assert first[-1][0][1:4] == pytest.approx(solve(ramped()).price, abs=1e-5)
    assert stats.kstest(gaussian(b"secret", 5000), "norm").pvalue > 0.01


@pytest.mark.parametrize("mode", ["paper", "local"])
def test_modes_that_promise_privacy_from_everyone_refuse_the_rule(mode):
    with pytest.raises(DmacError, match="does not go with"):
        parameters_for(fourteen(privacy=mode, rule="totals").network)


@pytest.mark.parametrize(("search", "median"), [(None, 50), ("splitting", 200)])
@pytest.mark.parametrize("scale", [1, 0.001])
def test_communities_reach_the_optimum_with_no_option(scale, search, median):
    counts = []
    for seed in range(8):
        whole = build.design(community(seed, scale=scale)).with_options({"search": search})
        result = simulate(whole, 1, seed)
        assert (whole.network.privacy.mode, result.status) == ("exact", ["converged"])
        assert result.cost[0] == pytest.approx(result.reference.cost, rel=1e-6)
        assert np.abs(result.imbalance).max() < 1e-6 * scale
        counts.append(result.rounds[0])
    assert np.median(counts) <= median


@pytest.mark.parametrize("periods", [1, 3])
def test_a_solver_takes_part_in_the_price_search(periods):
    """Exponential costs beside tied linear ones: the blend must be delivered, and split among units by merit."""
    agents = [agent | {"demand": [30.0, 70.0, 5.0][:periods]} for agent in microgrids(3)]
    for agent in agents:
        agent["generator"][0]["emission"] = [(3.0, 0.03)]
        agent["generator"] += [{"c1": 3.5, "pmax": 25.0}, {"c1": 3.6, "pmax": 5.0}]
    result = simulate(system_of(agents, periods, privacy="exact"), 1, 0)
    assert result.rounds[0] <= 25
    assert result.cost[0] == pytest.approx(result.reference.cost, rel=1e-7)
    assert np.abs(result.imbalance).max() < 1e-6


def test_an_agent_that_failed_takes_no_total_and_so_spoils_only_once():
    agents = agents_of(fourteen(5, privacy="exact"))
    sound = total_of(agents_of(fourteen(5, privacy="exact")))
    agents[2]._problem.offered = lambda prices: 1 / 0
    assert total_of(agents) != sound
    assert agents[2].take(sound)[1] == []
    assert agents[2].is_done
    assert agents[2].search.verdict is ExitStatus.SPOILED
