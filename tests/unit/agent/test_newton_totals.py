"""The Newton search's messages, on agents' own state machines with real masks. docs/privacy.md lists the conditions."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats
from scipy.linalg import blas, lapack

from dmac import DmacError
from dmac.studies.reference import solve
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems import build
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals import interior_point, newton, newton_agent
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.sampler import uniform
from dmac_agent.privacy.wide_sum import WideLayout
from dmac_protocol.errors import ExitStatus
from harness.community import street
from harness.in_process import agents_of, total_of


@pytest.fixture(scope="module")
def homes():
    return build.design(street(1, owners=7, per_day=8, engines=True), privacy="exact")


def stepped(whole, totals, seed=b"seed"):
    agents = agents_of(whole, seed)
    for _ in range(totals):
        total = total_of(agents)
        for agent in agents:
            agent.take(total)
    return agents


def changed(total, place, factor):
    numbers = np.frombuffer(total, "<f8").copy()
    numbers[place] = np.nextafter(numbers[place], np.inf) if factor is None else factor * numbers[place]
    return numbers.tobytes()


def as_integers(message):
    return [int(low) + (int(high) << 64) for low, high in np.frombuffer(message, "<u8").reshape(2, -1).T]


def test_wide_sums_are_exact_under_their_masks():
    rng, layout = np.random.default_rng(0), WideLayout(3, 500, 0)
    parts = np.rint(rng.choice([-1, 1], (3, 2, 500)) * 2 ** rng.uniform(-2, 122, (3, 2, 500)))
    parts[:, :, :4] = [2.0**64, -(2.0**64), 2.0**63, -1]
    links = [bytes([link]) * 32 for link in range(3)]
    sent = [layout.masked(layout.pack([-7, 2**70], parts[k]), [(1, links[k]), (-1, links[k - 1])]) for k in range(3)]
    exact = [sum(map(int, column)) for column in parts.reshape(6, -1).T]
    exact[:2] = exact[0] - 21, exact[1] + 3 * 2**70
    total = layout.add(sent[0], sent[1:])
    assert as_integers(total) == [3, *(number % 2**128 for number in exact)]
    assert layout.unpack(total) == pytest.approx([float(number) for number in exact], rel=3e-16)
    assert layout.unpack(layout.add(sent[0], sent[1:2])) is None


@pytest.mark.parametrize("parts", [[2.0**125], [-(2.0**124)] * 2, [np.nan], [np.inf]])
def test_a_wide_value_that_could_wrap_is_refused(parts):
    with pytest.raises(DmacError, match="too large"):
        WideLayout(3, 1, 0).pack([], np.array(parts)[:, None])


@pytest.mark.parametrize("vetoers", [1, 3])
def test_a_veto_does_not_count_those_who_cast_it(vetoers):
    layout, shares = WideLayout(3, 0, 2), []
    for seed in range(200):
        votes = (layout.with_vetoes(layout.pack([], []), [k < vetoers, False], bytes([seed, k] * 16)) for k in range(3))
        first, *others = (layout.masked(words, []) for words in votes)
        total = layout.add(first, others)
        assert layout.unpack(total).tolist() == [1, 0]
        shares.append(as_integers(total)[1] / 2**128)
    assert stats.kstest(shares, "uniform").pvalue > 0.001


def test_newtons_upward_messages_are_uniform_and_no_mask_serves_twice(homes):
    agents, sent = stepped(homes, 2), []
    while not agents[0].is_done:
        total = total_of(agents)
        assert len({len(agent.upward([])) for agent in agents}) == 1
        sent.append(np.frombuffer(agents[1].upward([]), np.uint8))
        for agent in agents:
            agent.take(total)
    matrices = np.array(sent[::2])
    for sample in (np.concatenate(sent), np.diff(matrices, axis=0)):
        for column in sample.reshape(-1, 8).T:
            assert stats.chisquare(np.bincount(column, minlength=256)).pvalue > 1e-6


def test_agents_agree_though_their_linear_algebra_differs_in_the_last_bits(homes, monkeypatch):
    rng, calls = np.random.default_rng(0), []

    def rough(function):
        def call(*arguments, **named):
            calls.append(function)
            found = function(*arguments, **named)
            first, *rest = found if isinstance(found, tuple) else (found,)
            first = first * (1 + 4e-16 * rng.integers(-1, 2, first.shape))
            return (first, *rest) if rest else first

        return call

    solvers = {name: rough(getattr(lapack, name)) for name in ("dpbtrf", "dpbtrs", "dsytrf", "dsytrs")}
    for module in (newton, interior_point):
        monkeypatch.setattr(module, "lapack", SimpleNamespace(dtrttp=lapack.dtrttp, dtpttr=lapack.dtpttr, **solvers))
    monkeypatch.setattr(newton, "blas", SimpleNamespace(dspmv=rough(blas.dspmv)))
    agents = agents_of(homes)
    while not agents[0].is_done:
        total = total_of(agents)
        assert len({repr(agent.take(total)) for agent in agents}) == 1
    assert len(set(calls)) == 5
    assert {(agent.search.verdict, agent.search.method.name) for agent in agents} == {(0, "newton")}
    cost = sum(unit.cost for o, agent in zip(homes.owners, agents, strict=True) for unit in o.outputs(agent.values()))
    assert cost == pytest.approx(solve(homes).cost, rel=1e-6)


@pytest.mark.parametrize("totals", [4, 5])
def test_a_step_that_does_not_follow_from_its_total_is_refused(homes, totals):
    agents = stepped(homes, totals)
    total = changed(total_of(agents), -1, 1.001)
    for agent in agents:
        agent.take(total)
    assert {agent.search.verdict for agent in agents} == {ExitStatus.SPOILED}


def test_an_owner_who_is_sent_a_step_of_its_own_spoils_the_sum(homes):
    agents = stepped(homes, 4)
    total = total_of(agents)
    for agent in agents:
        agent.take(changed(total, -1, None) if agent is agents[2] else total)
    assert not any(agent.is_done for agent in agents)
    assert agents[0].take(total_of(agents))[1] == []
    assert agents[0].search.verdict is ExitStatus.SPOILED


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_a_root_that_invents_sums_brings_all_to_one_end(homes, seed):
    rng, agents = np.random.default_rng(seed), stepped(homes.with_options({"search": "newton"}), 2)
    while not agents[0].is_done:
        search = agents[0].search.method
        sums = np.frombuffer(total := total_of(agents), "<f8")[: -len(search.multipliers)]
        if np.isfinite(sums).all():
            lie = sums * rng.choice([1, 1, -1, 0, 1e-30, 10.0**seed * 1e5], len(sums))
            with np.errstate(all="ignore"):
                search._factors = None
                total = search.completed(lie).tobytes()
        for agent in agents:
            agent.take(total)
    assert len({(agent.search.verdict, agent.search.totals) for agent in agents}) == 1
    assert agents[0].search.totals <= 163


def test_no_owner_takes_a_dispatch_beyond_its_limits_from_a_root_that_drops_its_veto(homes):
    agents = stepped(homes, 2)
    search = agents[0].search.method
    sums = np.zeros(len(np.frombuffer(total_of(agents))) - len(search.multipliers))
    sums[search.matrix_span][search._diagonal] = 1.0
    total = search.completed(sums).tobytes()
    for agent in agents:
        agent.take(total)
    verdicts = [ExitStatus.SPOILED if owner.spec.battery else ExitStatus.CONVERGED for owner in homes.owners]
    assert [agent.search.verdict for agent in agents] == verdicts


def dealt_anew(whole, seed):
    """The first owner keeps its own. The others' units and demand go to any of them."""
    rng, (first, *others) = random.Random(seed), (owner.spec for owner in whole.owners)
    groups = {key: [[] for _ in others] for key in ("generator", "renewable", "grid", "battery")}
    for key, hands in groups.items():
        for unit in (unit for spec in others for unit in getattr(spec, key)):
            rng.choice(hands).append(unit)
    demands = np.zeros((len(others), whole.network.periods))
    for owner in whole.owners[1:]:
        demands[rng.randrange(len(others))] += owner.demand
    specs = [
        replace(spec, demand=demands[k].round(6).tolist(), **{key: hands[k] for key, hands in groups.items()})
        for k, spec in enumerate(others)
    ]
    owners = [Owner(s, o.folder, o.periods, o.hours) for s, o in zip([first, *specs], whole.owners, strict=True)]
    return WholeSystem(whole.network, owners)


def test_dealing_units_and_demand_anew_leaves_every_exact_sum_as_it_was(homes, monkeypatch):
    """Every unit draws its secrets from one law. Here each keeps its draws, so even the root's bits must stay."""
    monkeypatch.setattr(newton_agent, "uniform", lambda _, count: uniform(b"one for all", count))

    def sums(whole):
        agents, seen = stepped(whole, 2), []
        while not agents[0].is_done:
            total = total_of(agents)
            exact = as_integers(agents[0].upward([agent.upward([]) for agent in agents[1:]]))
            seen.append((total, exact[: len(exact) - agents[0].search.method.vetoes]))
            for agent in agents:
                agent.take(total)
        return seen

    before = sums(homes)
    assert len(before) > 10
    assert sums(dealt_anew(homes, 0)) == before == sums(dealt_anew(homes, 1))


def test_dealing_anew_leaves_the_views_law_and_a_larger_battery_does_not():
    whole = build.design(street(1, owners=6, per_day=4), privacy="exact")
    whole = WholeSystem(replace(whole.network, bounds=replace(whole.network.bounds, range_max=1.0)), whole.owners)

    def views(system, seed):
        batch = TotalsBatch(system, parameters_for(system.network), 40, np.random.default_rng(seed))
        for _ in range(5):
            batch.advance()
        return np.array(list(batch.totals.values()))

    def likeness(first, second):
        return stats.ks_2samp(first, second, method="asymp").pvalue.min() * first.shape[1]

    owners = list(whole.owners)
    (battery,) = owners[1].spec.battery
    larger = replace(owners[1].spec, battery=[replace(battery, power=3 * battery.power, energy=3 * battery.energy)])
    owners[1] = Owner(larger, owners[1].folder, 4, 6.0)
    before = views(whole, 0)
    assert likeness(before, views(dealt_anew(whole, 0), 1)) > 0.01
    assert likeness(before, views(WholeSystem(whole.network, owners), 1)) < 1e-4
