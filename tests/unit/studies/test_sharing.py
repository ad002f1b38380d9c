"""Members with their own suppliers: the agents' own totals in one process, beside the reference and by hand."""

import numpy as np
import pytest

from dmac.studies.audit import audit_system
from dmac.studies.reference import solve
from dmac.studies.reference.sharing import solve_alone
from dmac.studies.simulation import simulate
from dmac.studies.simulation.sharing_trial import SharingTrial
from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.bills import planned_earnings
from dmac_agent.economics.owner import net_of
from dmac_agent.economics.sharing import PlansAlone, SharedPlan, plans_alone
from dmac_protocol.grid_schema import Limit

SEARCHES = ["newton", "splitting"]
STORE = {"power": 4.0, "energy": 4.0}


def member(name, demand, buy=300.0, sell=50.0, terms=None, **units):
    return {"id": name, "demand": demand, "supplier": [{"buy": buy, "sell": sell, **(terms or {})}], **units}


def community(members, periods=2, limits=(), **options):
    draft = draft_from(members, "test", periods).settling(None, 60.0)
    draft.limits = list(limits)
    return build.design(draft, privacy="exact").with_options(options)


def street(terms=None, **battery):
    """A roof with 6 MW to spare at noon, a home with a battery, and two that have neither."""
    return [
        member("roof", 0.0, renewable=[{"available": [6.0, 0.0]}]),
        member("store", [0.0, 4.0], terms=terms, battery=[STORE | {"wear": 5.0} | battery]),
        member("one", 1.0),
        member("two", [0.0, 2.0]),
    ]


def played(whole):
    """The trial, and by member: what its meter exports, and what it saves against the reference's plan alone."""
    trial = SharingTrial(whole, parameters_for(whole.network), np.random.default_rng(0))
    assert trial.has_converged
    nets, savings = {}, {}
    for owner, own in zip(whole.owners, trial.members, strict=True):
        units = owner.outputs(own.values())
        bill = sum(unit.cost for unit in units) - sum(planned_earnings([0.0] * owner.periods, own.stakes))
        nets[owner.spec.id] = pytest.approx(net_of(units, owner.demand), abs=1e-4)
        savings[owner.spec.id] = solve_alone(whole.network, owner).cost - bill
    return trial, nets, savings


@pytest.mark.parametrize("search", SEARCHES)
def test_a_battery_takes_a_neighbours_surplus_and_everyone_gains(search):
    """Each of the 5 MWh that are shared gains 300 − 60 − 50, and the battery wears by 8 × 5."""
    whole = community(street(), search=search)
    trial, nets, savings = played(whole)
    assert (nets["roof"], nets["store"]) == ([6, 0], [-4, 0])
    assert sum(savings.values()) == pytest.approx(5 * 190 - 40, rel=1e-4)
    assert min(savings.values()) > -1e-3
    assert trial.search.method.price == pytest.approx([50, 240], abs=0.1)
    found = simulate(whole, 1, 0)
    assert (found.cost[0], found.imbalance_rms) == pytest.approx((solve(whole).cost, 0), abs=0.05)


def test_nobody_imports_only_to_pass_it_on():
    members = [member("cheap", 1.0, buy=100.0), member("dear", 5.0, buy=400.0), member("c", 0.0), member("d", 1.0)]
    _, nets, savings = played(community(members))
    assert (nets["cheap"], nets["dear"], nets["c"]) == ([-1, -1], [-5, -5], [0, 0])
    assert list(savings.values()) == pytest.approx([0] * 4, abs=1e-4)


@pytest.mark.parametrize("search", SEARCHES)
def test_one_period_is_planned_too(search):
    members = [member("roof", 1.0, renewable=[{"available": 4.0}]), *(member(name, 2.0) for name in "abc")]
    trial, nets, _ = played(community(members, 1, search=search))
    assert (nets["roof"], trial.search.method.price) == ([3], pytest.approx([240], abs=0.1))


def test_a_roof_whose_export_earns_nothing_is_not_switched_off():
    members = [
        member("roof", 0.0, sell=0.0, renewable=[{"available": 4.0}]),
        *(member(x, 0.5, sell=0.0) for x in "abc"),
    ]
    assert played(community(members))[1]["roof"] == [4, 4]


@pytest.mark.parametrize(
    ("terms", "meter"),
    [({"import_max": 3.0}, [-3, -1]), ({"peak": 400.0}, [-2, -2]), ({"peak": 400.0, "highest": 3.5}, [-3.5, -0.5])],
)
def test_a_members_import_limit_and_peak_charge_bear_on_its_whole_meter(terms, meter):
    whole = community(street(terms), search="newton")
    assert played(whole)[1]["store"] == meter
    assert solve(whole).dispatch["store"][-2:] == pytest.approx(np.negative(meter), abs=1e-4)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_feeder_limits_the_meters_behind_it(search):
    whole = community(street(), limits=[Limit(name="lane", owners=["store", "one"], import_max=3.5)], search=search)
    assert played(whole)[1]["store"] == [-2.5, -1.5]
    assert solve(whole).dispatch["store"][-2:] == pytest.approx([2.5, 1.5], abs=1e-4)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("has_suppliers", [True, False])
@pytest.mark.parametrize(("may", "charged"), [(True, [-4, 0]), (False, [0, -2])])
def test_a_battery_that_may_not_charge_from_the_grid_takes_only_its_own_roofs_surplus(
    search, has_suppliers, may, charged
):
    """Imports are paid for in the first hour, when the roof has no surplus. In the second it has 2 MW to spare."""
    tariff = {"buy": [-20.0, 200.0, 400.0], "sell": -30.0}
    units = {"renewable": [{"available": [1.0, 3.0, 0.0]}], "battery": [STORE | {"wear": 1.0, "grid_charging": may}]}
    owners = [{"id": "home", "demand": [1.0, 1.0, 4.0], **units}, *({"id": name, "demand": 0.0} for name in "abc")]
    if has_suppliers:
        whole = community([each | {"supplier": [tariff]} for each in owners], 3, search=search)
    else:
        owners[1]["grid"] = [tariff | {"import_max": 9.0, "export_max": 9.0}]
        whole = build.design(draft_from(owners, "test", 3), privacy="exact").with_options({"search": search})
    found = simulate(whole, 1, 0)
    assert found.dispatch["home"][0, 3:5] == pytest.approx(charged, abs=1e-4)
    assert found.reference.dispatch["home"][3:5] == pytest.approx(charged, abs=1e-4)


def test_such_a_battery_ends_as_full_as_the_sun_gets_it_and_its_owner_is_told():
    home = member(
        "home", 1.0, renewable=[{"available": [2.0, 0.0]}], battery=[STORE | {"end": 4.0, "grid_charging": False}]
    )
    whole = community([home, *street()[1:]], search="newton")
    assert simulate(whole, 1, 0).dispatch["home"][0, 2:4] == pytest.approx([-1, 0], abs=2e-3)
    assert "lacks the sun to reach its end level" in whole.owners[0].spec.warnings(2, 1.0)[0]


@pytest.mark.parametrize("lie", [0.0, -1e20, 1e20])
@pytest.mark.parametrize("rows", [[0], [1], [2, 3], [0, 1, 2, 3]])
def test_a_false_total_of_the_plans_alone_leaves_every_member_a_problem_with_finite_numbers(rows, lie):
    whole = community(street())
    total = PlansAlone(*([lie if row in rows else 1.0] * 2 for row in range(4)))
    for owner in whole.owners:
        (program,) = SharedPlan(owner, whole.network, [0.0, 0.0], total).standard_form().programs
        assert np.abs(program.cost).max() < 1e6 and np.isfinite(program.width).all()


def test_the_audit_reads_a_lone_exporters_tariff_and_not_that_of_one_among_several():
    members = [member("roof", 0.0, sell=83.0, renewable=[{"available": [6.0, 3.0]}]), *street()[2:]]
    other = member("other", 0.0, sell=61.0, renewable=[{"available": [0.0, 3.0]}])
    found = audit_system(community([*members, other], search="newton"), None, None, 0, 1.0)["tariffs"]
    assert found["sell"] == {"periods": 1, "right": 1, "from_prices": 1, "blind": 0, "shown": ["roof"]}
    other["renewable"] = [{"available": 3.0}]
    assert audit_system(community([*members, other]), None, None, 0, 1.0)["tariffs"]["sell"]["shown"] == []


def test_members_can_swap_all_their_data_and_leave_the_totals_around_the_search_unchanged():
    members = street()
    swapped = [members[1] | {"id": "roof"}, members[0] | {"id": "store"}, *members[2:]]
    first, second = (played(community(each, search="newton"))[0].learned for each in (members, swapped))
    for step in (0, -2, -1):
        assert first[step][1] == pytest.approx(second[step][1], abs=0.01)


def test_two_totals_of_the_plans_alone_show_the_tariff_of_the_one_member_who_changed():
    whole = community([member("one", 1.0, buy=310.0), member("two", 2.0, buy=270.0), member("three", 1.0)])

    def total(*imports):
        suppliers = (owner.spec.own_supplier for owner in whole.owners)
        parts = [plans_alone(each, [-power], whole.network) for each, power in zip(suppliers, imports, strict=True)]
        return np.sum(parts, axis=0)

    energy, _, cost, _ = total(1.0, 2.5, 1.0) - total(1.0, 2.0, 1.0)
    assert cost / energy == pytest.approx(270.0)
