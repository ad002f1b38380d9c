"""Seeded random problems, degenerate ones included, on the agents' rules against the reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmac.studies.reference import solve
from dmac.studies.reference.conic import solve_by_clarabel
from dmac.studies.simulation import simulate
from support import system_of

RULES = pytest.mark.parametrize("rule", ["relaxed-admm", "totals"])
PRICES = st.sampled_from([20.0, 20.0, 20.01, 0.0, -5.0, 900.0]) | st.integers(500, 6000).map(lambda cents: cents / 100)


@st.composite
def generators(draw, scale):
    low = draw(st.sampled_from([0, 0, 3, -10])) * scale
    width = draw(st.sampled_from([0, 10, 10]) | st.integers(1, 300)) * scale
    unit = {"c1": draw(PRICES), "pmin": low, "pmax": low + width, "a": draw(st.sampled_from([1, 1, 1, 0.8, -1.25]))}
    shape = draw(st.sampled_from(["linear", "quadratic", "piecewise"]))
    if shape == "quadratic":
        unit["c2"] = draw(st.integers(1, 1000)) / 1000 / scale
    elif shape == "piecewise":
        unit["points"] = [(0, 0), (5 * scale, 5 * scale), (40 * scale, (5 + 35 * draw(st.integers(1, 30))) * scale)]
    return unit


@st.composite
def problems(draw):
    scale = draw(st.sampled_from([1e-3, 1.0, 1e3]))
    fleets = draw(st.lists(st.lists(generators(scale), max_size=3), min_size=1, max_size=7))
    ends = [sorted(unit["a"] * unit[key] for key in ("pmin", "pmax")) for fleet in fleets for unit in fleet]
    least, most = np.sum([[0, 0], *ends], axis=0).tolist()
    demand = least + (most - least) * draw(st.sampled_from([0, 1]) | st.integers(1, 99).map(lambda n: n / 100))
    agents = [{"id": f"a{n}", "demand": demand / len(fleets), "generator": fleet} for n, fleet in enumerate(fleets)]
    return system_of(agents, topology=draw(st.sampled_from(["ring-random", "line", "star"])), privacy="none"), scale


def assert_optimal(whole, scale, rule, search=None):
    result = simulate(whole.with_options({"rule": rule, "search": search}), 1, 0)
    assert result.status == ["converged"]
    assert np.abs(result.imbalance).max() <= 1e-6 * max(np.abs(whole.demand).max(), scale)
    assert result.cost[0] == pytest.approx(result.reference.cost, rel=1e-6, abs=1e-3 * scale)


@RULES
@settings(max_examples=250)
@given(problems())
@pytest.mark.slow
def test_one_period(rule, problem):
    assert_optimal(*problem, rule)


@settings(max_examples=40)
@given(problems().filter(lambda problem: problem[1] == 1 and any(o.spec.generator for o in problem[0].owners)))
def test_the_two_reference_solvers_agree(problem):
    whole = problem[0]
    conic = solve_by_clarabel(whole)
    assert conic.cost == pytest.approx(solve(whole).cost, rel=1e-6, abs=1e-4)


def test_a_conic_solve_that_runs_away_at_full_capacity_is_not_taken_for_solved():
    def unit(c1, pmin, pmax, a=1.0, **more):
        return {"c1": c1, "pmin": pmin, "pmax": pmax, "a": a} | more

    straight, bent = ([(0, 0), (5, 5), (40, last)] for last in (40, 250))
    fleets = [
        [unit(20, 0, 10, -1.25), unit(20, 0, 0), unit(900, 0, 0)],
        [unit(20, 3, 13, -1.25, c2=0.001)],
        [unit(20, -10, -10, -1.25, points=straight), unit(17.67, 3, 13, -1.25), unit(20, -10, 0, points=bent)],
        [unit(20.01, -10, 0), unit(20, 0, 0, -1.25)],
    ]
    agents = [{"id": f"a{n}", "demand": 1.25, "generator": fleet} for n, fleet in enumerate(fleets)]
    assert solve_by_clarabel(system_of(agents, privacy="none")).cost == pytest.approx(-96.981, rel=1e-6)


@pytest.mark.parametrize(("rule", "search"), [("relaxed-admm", None), ("totals", "splitting"), ("totals", "newton")])
@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(n, marks=pytest.mark.slow) for n in range(5, 30))])
def test_storage_ramps_and_flexible_loads(seed, rule, search):
    rng = np.random.default_rng(seed)
    periods, scale, hours = (
        int(rng.choice([1, 2, 6, 12])),
        float(rng.choice([1e-3, 1, 1e3])),
        float(rng.choice([0.25, 1])),
    )

    def profile(most):
        return (rng.integers(0, most, periods) * scale).tolist()

    agents = [{"id": "grid", "demand": 0.0, "generator": [{"c1": 90.0, "pmax": 500 * scale}]}]
    for number in range(rng.integers(1, 5)):
        unit = {"c2": float(rng.choice([0, 0.05])) / scale, "c1": float(rng.choice([20, 20, 35])), "pmax": 30 * scale}
        battery = {"power": 5 * scale, "energy": 8 * scale, "start": float(rng.choice([0, 4, 8])) * scale}
        options = {
            "generator": [unit | {"ramp": float(rng.choice([0, 2, 10])) * scale}],
            "renewable": [{"available": profile(25)}],
            "battery": [battery | {"efficiency": float(rng.choice([1, 0.9]))}],
            "flexible_load": [{"energy": float(rng.choice([0, 2, 4])) * periods * hours * scale, "pmax": 4 * scale}],
        }
        agents.append(
            {"id": f"a{number}", "demand": profile(30)} | {k: v for k, v in options.items() if rng.random() < 0.7}
        )
    assert_optimal(system_of(agents, periods, hours=hours, privacy="none"), scale, rule, search)


@pytest.mark.parametrize("seconds", [1, 5, 60])
@pytest.mark.parametrize("energy", [0.01, 4.0])
@pytest.mark.parametrize("search", ["splitting", "newton"])
def test_batteries_are_solved_in_periods_of_seconds(seconds, energy, search):
    stores = [
        {"power": 0.5, "energy": energy, "efficiency": 0.95, "wear": 2.0, "start": level} for level in (0.0, energy / 2)
    ]
    agents = [
        {"id": f"s{k}", "demand": 0.3, "renewable": [{"available": 0.8}], "battery": [store]}
        for k, store in enumerate(stores)
    ]
    mains = {"buy": [200.0, 60.0, 60.0, 200.0], "sell": 20.0, "import_max": 20.0, "export_max": 20.0}
    whole = system_of(
        [*agents, {"id": "town", "demand": 3.0, "grid": [mains]}], 4, hours=seconds / 3600, privacy="exact"
    )
    found = simulate(whole.with_options({"search": search}), 3, 0)
    assert found.cost == pytest.approx([found.reference.cost] * 3, rel=1e-6)
