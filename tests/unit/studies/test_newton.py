"""The Newton search against the reference: degenerate problems, infeasible ones, and where it gives way."""

import random
import re

import numpy as np
import pytest
from msgspec.structs import replace

from dmac import DmacError
from dmac.operation.network_review import review
from dmac.studies.audit import curve_recovery
from dmac.studies.simulation import simulate
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems import build
from dmac.systems.examples import EXAMPLES, microgrids
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals import newton, newton_agent
from dmac_protocol.errors import ExitStatus
from dmac_protocol.grid_schema import GridModel, Limit
from harness.community import street
from support import system_of

MAINS = {"id": "mains", "demand": 0.0, "grid": [{"buy": [50.0, 300, 90], "import_max": 90.0, "export_max": 9.0}]}
STORE = {"power": 2.0, "energy": 4.0, "efficiency": 0.9, "start": 2.0}
CURVED = {"coupling": [[1, 0], [1, 1], [0, 1]], "lower": [0, -1], "upper": [9, 9], "c2": [[9, 6], [6, 4]], "c1": [1, 9]}
DEGENERATE = {
    "a fixed unit": {"generator": [{"c1": 9.0, "pmin": 2.0, "pmax": 2.0, "ramp": 1.0}]},
    "no sun and no power": {"renewable": [{"available": 0.0}], "battery": [STORE | {"power": 0.0}]},
    "no capacity": {"battery": [STORE | {"energy": 0.0, "start": 0.0}]},
    "full, and full again": {"battery": [STORE | {"start": 4.0}]},
    "full power to the end": {"battery": [STORE | {"energy": 5.4, "start": 0.0, "end": 5.4}]},
    "no ramp": {"generator": [{"c1": 9.0, "pmax": 5.0, "ramp": 0.0, "initial": 0.0}]},
    "loads with no choice": {"flexible_load": [{"energy": 0.0, "pmax": 1.0}, {"energy": 3.0, "pmax": 1.0}]},
    "an island": {"battery": [STORE], "generator": [{"c2": 9.0, "pmax": 9.0}], "import_max": 0.0, "export_max": 0.0},
    "a tight connection": {"battery": [STORE], "import_max": 3.5, "export_max": 0.0},
    "a block": {"block": [CURVED | {"at_most": [[1, 1, 6]], "equal": [[1, -1, 1], [2, -2, 2]]}]},
}


def assert_optimal(whole, trials=2, most=70, search="newton"):
    found = simulate(whole, trials, 0)
    assert (found.search, found.status) == (search, ["converged"] * trials)
    assert found.cost == pytest.approx([found.reference.cost] * trials, rel=1e-6)
    assert np.abs(found.imbalance).max() <= 1e-6 * np.abs(whole.demand).max()
    assert found.rounds.max() <= most
    return found


def ended(whole):
    batch = TotalsBatch(whole, parameters_for(whole.network), 1, np.random.default_rng(0))
    while batch.fleet.active.any():
        batch.advance()
    return batch


def beside_the_mains(units, mains=MAINS, **options):
    agents = [{"id": "a", "demand": [3.0, 4, 2], **units}, {"id": "b", "demand": 1.0, "battery": [STORE]}, mains]
    return system_of([*agents, {"id": "idle", "demand": 0.0}], 3, **{"privacy": "exact"} | options)


def with_network(whole, **changes):
    return WholeSystem(replace(whole.network, **changes), whole.owners)


@pytest.mark.parametrize("units", DEGENERATE.values(), ids=DEGENERATE)
def test_limits_that_leave_no_room(units):
    assert_optimal(beside_the_mains(units))


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_owners_a_million_times_apart_in_size(size):
    store = {key: value * size for key, value in STORE.items()} | {"efficiency": 0.9}
    engine = {"c1": 70.0, "c2": 1 / size, "pmax": 9 * size, "ramp": size}
    whole = beside_the_mains({"demand": 3 * size, "battery": [store], "generator": [engine]})
    assert_optimal(whole)
    assert not is_wasteful(whole)


def is_wasteful(whole):
    (values,) = ended(whole).fleet._adopted.values()
    pairs = zip(whole.owners, values, strict=True)
    return any(unit.charges_while_discharging for owner, own in pairs for unit in owner.outputs(own))


@pytest.mark.parametrize(("price", "wastes"), [(0.0, False), (-40.0, True)])
def test_a_battery_charges_while_it_discharges_only_where_that_pays(price, wastes):
    sun = {"id": "sun", "demand": 0.0, "renewable": [{"available": 50.0, "c1": price}]}
    whole = beside_the_mains({"battery": [STORE], "generator": [{"c1": 200.0, "pmax": 5.0}]}, sun)
    assert is_wasteful(whole) == wastes


@pytest.mark.parametrize("mode", ["exact", "none"])
def test_a_street_is_solved_in_few_totals(mode):
    whole = build.design(street(2, per_day=48, engines=True), privacy=mode).with_options({"search": "newton"})
    found = assert_optimal(whole, most=50)
    assert found.price[0] == pytest.approx(found.reference.price, abs=0.01)


def test_shared_modes_offsets_are_the_whole_imbalance():
    found = simulate(beside_the_mains({}, privacy="shared", delta=0.01), 20, 0)
    expected = parameters_for(beside_the_mains({}, privacy="shared", delta=0.01).network).account.imbalance_rms
    assert (found.search, found.imbalance_rms) == ("newton", pytest.approx(expected, rel=0.35))


def test_feeder_limits_hold():
    whole = build.design(EXAMPLES["feeder"](8, random.Random(0)), privacy="exact").with_options({"search": "newton"})
    assert_optimal(whole, trials=1)
    assert np.abs(ended(whole).searches[0].method.prices[1]).max() > 1


@pytest.mark.parametrize(
    ("units", "limits", "shortfall", "broken"),
    [
        ({"demand": [3.0, 100, 2]}, [], [0, 9, 0], []),
        ({"generator": [{"pmin": [0, 0, 20.0], "pmax": 20.0}]}, [], [0, 0, -6], []),
        ({}, [Limit(name="lane", owners=["a"], import_max=3.5)], [0, 0.5, 0], [1]),
    ],
)
def test_an_infeasible_problem_ends_with_its_least_shortfall(units, limits, shortfall, broken):
    batch = ended(with_network(beside_the_mains(units, search="newton"), limits=limits))
    search = batch.searches[0].method
    assert (batch.verdicts, search.broken_lines) == ([ExitStatus.INFEASIBLE], broken)
    assert search.shortfall == pytest.approx(shortfall, rel=1e-3)
    assert batch.round <= 100


@pytest.mark.parametrize("wear", [60.0, 5000.0])
def test_wear_far_above_the_public_prices_is_not_taken_for_a_shortfall(wear):
    home = {"demand": [0.0, 1.0], "renewable": [{"available": [3.0, 0.0]}], "battery": [STORE | {"wear": wear}]}
    whole = system_of([home | {"id": name} for name in "abcd"], 2, privacy="exact")
    assert whole.network.bounds.price_max == 0
    assert_optimal(whole)


def test_a_price_that_no_unit_sets_is_flagged_and_stays_near_the_bounds():
    engine = {"c1": 10.0, "c2": 1.0, "pmax": 5.0, "ramp": 9.0}
    agents = [{"id": name, "demand": [3.0, 5.0], "generator": [engine]} for name in "abcd"]
    search = ended(system_of(agents, 2, privacy="exact")).searches[0].method
    assert search.open_prices == [2]
    assert search.price[0] == pytest.approx(16) and 20 <= search.price[1] < 200


def test_splitting_takes_over_where_newton_steps_do_not_settle(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 2)
    assert_optimal(beside_the_mains({}), most=1000, search="splitting")
    assert simulate(beside_the_mains({}, search="newton"), 1, 0).status == ["not_converged"]


def test_a_cost_that_is_not_quadratic_takes_splitting():
    units = {"generator": [{"c1": 9.0, "pmax": 5.0, "emission": [(1.0, 0.5)]}]}
    assert_optimal(beside_the_mains(units), trials=1, most=1000, search="splitting")
    assert simulate(beside_the_mains(units, search="newton"), 1, 0).rounds.tolist() == [2]


LANE = [Limit(name="lane", owners=["mg01", "mg02", "mg03", "mg04"], import_max=99.0)]


@pytest.mark.parametrize(
    ("changes", "options", "reason", "may_insist"),
    [
        ({"limits": LANE}, {}, "", True),
        ({"limits": LANE}, {"colluders": 2}, r"only 4 owner\(s\) behind the same feeders", True),
        ({"limits": [replace(LANE[0], owners=["mg01"])]}, {}, "can show units by name", True),
        ({"limits": [replace(LANE[0], owners=["mg01"])]}, {"privacy": "none"}, "", True),
        ({"limits": LANE, "grid": GridModel(watched=[], buses=[1])}, {}, "on a grid", False),
        ({"limits": LANE, "periods": 501}, {}, "at most 1,000", False),
        ({}, {"rho": 1.0}, "rho is set", False),
        ({}, {"privacy": "local"}, "belong to the totals rule", False),
    ],
)
def test_auto_says_why_it_takes_splitting(changes, options, reason, may_insist):
    whole = with_network(system_of(microgrids(8), 2, "complete", **{"privacy": "exact"} | options), **changes)
    parameters, insisting = parameters_for(whole.network), whole.with_options({"search": "newton"}).network
    assert (parameters.search, bool(parameters.why_splitting)) == ("splitting" if reason else "auto", bool(reason))
    assert re.search(reason, parameters.why_splitting)
    if may_insist:
        assert parameters_for(insisting).newton_shows == ("by name" if reason else "without names")
    else:
        with pytest.raises(DmacError, match=f"{reason}.*use --search auto"):
            parameters_for(insisting)


def test_an_owner_is_told_that_newton_steps_show_more():
    new = beside_the_mains({}).network
    old = replace(new, solver=replace(new.solver, search=None))
    assert "WEAKER PRIVACY: Newton steps show more" in review(old, new)[0]
    assert "WEAKER" not in " ".join(review(new, old))


def audited(search, limits=(), seed=0):
    whole = with_network(build.design(street(seed, owners=4, engines=True), privacy="exact"), limits=list(limits))
    whole = whole.with_options({"search": search, "max_rounds": 100})
    return curve_recovery(whole, parameters_for(whole.network), 2, 0)


def test_newton_steps_show_a_battery_and_the_largest_sizes_without_names():
    found = audited("newton", seed=1)
    assert (found["search"], found["linking_units"]) == ("newton", 1)
    for key, least in {"efficiency": 1, "wear": 1, "capacity": 2}.items():
        assert found["units"][key]["without_names"] >= least > 2 * found["units"][key]["blind_without_names"]
    assert not any(each["named"] for each in found["units"].values())


@pytest.mark.parametrize(("search", "named"), [("newton", ["home2"]), ("splitting", [])])
@pytest.mark.slow
def test_only_newton_steps_name_the_size_of_an_owner_who_is_alone_behind_a_feeder(search, named):
    assert (
        audited(search, [Limit(name="lane", owners=["home2"], import_max=1.0)])["units"]["capacity"]["named"] == named
    )


@pytest.mark.parametrize(("stiffness", "shown"), [((1.0, 1.0), 1), (newton_agent.STIFFNESS, 0)])
def test_only_the_secret_stiffness_keeps_c2_out_of_the_last_slopes(stiffness, shown, monkeypatch):
    monkeypatch.setattr(newton_agent, "STIFFNESS", stiffness)
    assert audited("newton", seed=3)["units"]["c2"]["without_names"] == shown
