"""Lines in simulation: the agents' factors and projection against the reference's angles."""

import random

import numpy as np
import pytest
from msgspec.structs import replace

from dmac import DmacError, ExitStatus
from dmac.api import designed
from dmac.studies.audit import curve_recovery
from dmac.studies.flows import flows_of
from dmac.studies.reference import solve
from dmac.studies.simulation import simulate
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems.draft import draft_from
from dmac.systems.examples import microgrids
from dmac.systems.importers import ImportOptions
from dmac.systems.importers.limits import read_limits
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals import splitting
from dmac_protocol.grid_schema import Branch, GridModel, Limit


def random_grid(seed, lines):
    """One or two islands, with parallel lines, phase shifters, tied costs, and owners at several buses."""
    rng, agents, branches, buses = random.Random(seed), [], [], []
    for island in range(rng.choice([1, 1, 2])):
        own = list(range(10 * island + 1, 10 * island + rng.randint(3, 8)))
        ends = [(rng.choice(own[:at]), bus) for at, bus in enumerate(own) if at]
        ends += [tuple(rng.sample(own, 2)) for _ in range(rng.randint(0, 3))]
        for start, end in ends:
            values = rng.choice([0.05, 0.1, 0.3]), rng.choice([0, 0, 0, 1.5]), rng.choice([0, 12, 20, 30])
            branches += [(start, end, *values)] * rng.choice([1, 1, 2])
        buses += own
        for _ in range(rng.randint(2, 3)):
            costs = [
                {"c2": rng.choice([0, 0, 0.05]), "c1": rng.choice([10, 20, 20, 45])} for _ in range(rng.randint(1, 3))
            ]
            units = [cost | {"bus": rng.choice(own), "pmax": rng.choice([40, 90])} for cost in costs]
            loads = [(bus, float(rng.randint(0, 25))) for bus in rng.sample(own, 2)]
            demand = sum(load for _, load in loads)
            agents.append(
                {"id": f"a{len(agents)}", "bus": own[0], "demand": demand, "demand_at": loads, "generator": units}
            )
    draft = draft_from(agents, "test")
    draft.grid = GridModel(buses=buses, branches=[Branch(number, *each) for number, each in enumerate(branches, 1)])
    return designed(draft, "ring", 0, "none", lines).with_options({"rule": "totals"})


def played(whole, seed=0):
    parameters = parameters_for(whole.network)
    batch = TotalsBatch(whole, parameters, 1, np.random.default_rng(seed))
    while batch.fleet.active.any():
        batch.advance()
    return batch, parameters


@pytest.mark.parametrize("lines", ["critical", "all"])
@pytest.mark.parametrize("seed", range(60))
def test_random_grids_match_the_reference(seed, lines):
    whole = random_grid(seed, lines)
    try:
        best = solve(whole)
    except DmacError as error:
        assert error.status is played(whole)[0].verdicts[0] is ExitStatus.INFEASIBLE
        return
    result = simulate(whole, 1, seed)
    assert result.status == ["converged"]
    assert result.cost[0] == pytest.approx(best.cost, rel=1e-6)
    assert not [
        flow.label
        for flow in flows_of(whole, {name: x[0] for name, x in result.dispatch.items()})
        if flow.is_overloaded
    ]


def test_the_random_grids_are_often_congested_and_sometimes_infeasible():
    verdicts, congested = [], 0
    for seed in range(60):
        batch, parameters = played(random_grid(seed, "all"))
        verdicts += batch.verdicts
        lines = parameters.lines
        congested += verdicts[-1] is ExitStatus.CONVERGED and bool(
            lines and batch.searches[0].method.prices[lines.islands :].any()
        )
    assert congested >= 15
    assert 3 <= verdicts.count(ExitStatus.INFEASIBLE) <= 30


def triangle(shift):
    agents = [
        {"id": "a", "bus": 1, "demand": 0.0, "generator": [{"c1": 10.0, "pmax": 200.0}]},
        {"id": "b", "bus": 2, "demand": 0.0, "generator": [{"c1": 30.0, "pmax": 200.0}]},
        {"id": "c", "bus": 3, "demand": 90.0},
    ]
    draft = draft_from(agents, "test")
    draft.grid = GridModel(
        buses=[1, 2, 3],
        branches=[Branch(1, 1, 2, 0.1, 0, 0), Branch(2, 2, 3, 0.1, 0, 0), Branch(3, 1, 3, 0.1, shift, 50)],
    )
    return designed(draft, "ring", 0, None, "critical")


@pytest.mark.parametrize(("shift", "cheap"), [(0.0, 60), (np.degrees(0.015), 75)])
def test_a_triangle_by_hand(shift, cheap):
    """Line 3 carries 2/3 of a and 1/3 of b, less 100 MVA × shift / 0.3. A MW more at bus 3 is −1 of a, 2 of b."""
    whole = triangle(shift)
    batch, parameters = played(whole)
    assert batch.fleet.supply.ravel() == pytest.approx([cheap, 90 - cheap], abs=1e-5)
    prices = parameters.lines.factors_at(None, [1, 2, 3]).T @ batch.searches[0].method.prices
    assert prices.ravel() == pytest.approx([10, 30, 50], abs=1e-5)
    assert np.ravel(list(solve(whole).bus_prices.values())) == pytest.approx([10, 30, 50], abs=1e-5)


def behind_feeders(size, *feeders, **options):
    draft = draft_from(microgrids(size), "test")
    draft.limits = [
        Limit(name=f"f{at}", owners=[f"mg{n:02}" for n in owners], export_max=4.0) for at, owners in enumerate(feeders)
    ]
    return designed(draft, "ring-random", 0, "exact").with_options(options)


def test_crowds_are_owners_with_the_same_factors_and_differences_give_owners_away():
    lines = parameters_for(behind_feeders(7, (1, 2, 3), (1, 2)).network).lines
    assert [lines.crowd_of(f"mg{n:02}") for n in range(1, 8)] == [2, 2, 1, 4, 4, 4, 4]
    assert lines.given_away() == ["mg03"]


def test_owners_behind_one_feeder_can_swap_data_and_others_cannot(monkeypatch):
    monkeypatch.setattr(splitting, "JITTER", 0.0)
    whole = behind_feeders(5, (1, 2))

    def third_total(first, second):
        owners = list(whole.owners)
        for to, source in ((first, second), (second, first)):
            spec = replace(whole.owners[source].spec, id=whole.owners[to].spec.id)
            owners[to] = type(owners[to])(spec, owners[to].folder, 1, 1.0)
        batch = TotalsBatch(
            type(whole)(whole.network, owners), parameters_for(whole.network), 1, np.random.default_rng(0)
        )
        for _ in range(3):
            batch.advance()
        return batch.totals[0]

    assert third_total(0, 1) == pytest.approx(third_total(0, 0), rel=1e-12)
    assert third_total(0, 2) != pytest.approx(third_total(0, 0), rel=1e-3)


def test_the_audit_names_the_curves_that_lines_single_out(monkeypatch):
    monkeypatch.setattr(splitting, "JITTER", 0.0)
    whole = behind_feeders(4, (1,), (1, 2))
    found = curve_recovery(whole, parameters_for(whole.network), 0, 0)["one"]
    assert "mg01" in found["recovered"]
    assert "show the net supply of mg01, mg02" in "".join(found["notes"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"privacy": mode}, "does not go with lines: each watched flow") for mode in ("paper", "local", "shared")),
        ({"rule": "relaxed-admm"}, "cannot respect lines"),
    ],
)
def test_noise_and_gossip_refuse_lines(options, message):
    with pytest.raises(DmacError, match=message):
        parameters_for(behind_feeders(4, (1, 2), **options).network)


def limits_in(tmp_path, text):
    (tmp_path / "limits.csv").write_text(text)
    return read_limits(tmp_path / "limits.csv", ImportOptions(), ["a", "b", "old mill"], ["10:00", "11:00"], 2, 1.0)


def test_a_table_of_limits(tmp_path):
    text = "Feeder,Owners,Import (kW),Export (kW),Time\nnorth,a b,500,,\nnorth,,200,80,11:00\nmill,a; old mill,,30,\n"
    assert limits_in(tmp_path, text) == [
        Limit(name="north", owners=["a", "b"], import_max=[0.5, 0.2], export_max=[1e12, 0.08]),
        Limit(name="mill", owners=["a", "old mill"], export_max=0.03),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,owners,rating (kVA)\nn,a,5\n", "cannot be converted"),
        ("name,owners,import\nn,a,b,5\n", "too many cells"),
        ("name,owners,import\nn,a,5\nn,b,6\n", "already has another"),
        ("name,owners,import\n,a,5\n", "name is empty"),
        ("name,owners,import\nS\ufffdd,a,5\n", "not UTF-8"),
        ("name,owners,import\nn,a,-5\n", "import_max"),
        ("name,owners,import,period\nn,a,5,3\n", "names no period"),
        ("name,owners,import,voltage\nn,a,5,3\n", "'voltage' is unknown"),
    ],
)
def test_a_doubtful_table_of_limits_is_refused(tmp_path, text, message):
    with pytest.raises(DmacError, match=message):
        limits_in(tmp_path, text)


def test_on_a_grid_demand_away_from_an_owners_units_leaves_it_no_crowd():
    unit = {"bus": 1, "demand": 5.0, "generator": [{"c1": 10.0, "pmax": 50.0}]}
    agents = [
        unit | {"id": "a"},
        unit | {"id": "b"},
        *({"id": f"load{bus}", "bus": bus, "demand": 9.0} for bus in (2, 3)),
    ]
    draft = draft_from(agents, "test")
    draft.grid = GridModel(buses=[1, 2, 3], branches=[Branch(1, 1, 2, 0.1, 0, 50), Branch(2, 1, 3, 0.1, 0, 50)])
    lines = parameters_for(designed(draft, "ring", 0, "exact", "all").network).lines
    assert [lines.crowd_of("a", [1]), lines.crowd_of("a", [1, 2]), lines.crowd_of("load2")] == [2, 1, 1]
