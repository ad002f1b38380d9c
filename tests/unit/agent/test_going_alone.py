"""An owner's plans alone: what it does when it is away, and what its saving is measured against."""

import pytest
from msgspec.structs import replace

from dmac_agent.storage.trades import Trade, planned_account
from one_owner import Site

STORE = {"name": "store", "power": 2.0, "energy": 2.0, "start": 0.0, "end": "free"}


def compared(site, prices=None):
    plan = site.plan(prices)
    site.planner.compare_with_going_alone(plan)
    return plan


def test_a_member_who_is_alone_sells_its_whole_roof_to_its_own_supplier(tmp_path):
    site = Site(tmp_path, renewable=[{"available": 7.0}], supplier=[{"buy": 8.0, "sell": 2.0}])
    plan = compared(site)
    assert (plan.status, plan.warnings, plan.price) == ("alone", [], None)
    assert [unit.output[0] for unit in plan.units] == pytest.approx([7, -4], abs=1e-6)
    assert plan.net == pytest.approx([4] * 4, abs=1e-6)
    assert planned_account([Trade.of(plan)], 1.0).saving == pytest.approx(0, abs=1e-6)


def test_a_member_who_cannot_keep_its_import_limit_is_told_so(tmp_path):
    site = Site(tmp_path, renewable=[{"available": 7.0}], supplier=[{"buy": 8.0, "import_max": 1.0}])
    site.write("profiles.csv", "available of renewable #1", *((hour, 0.5) for hour in range(4)))
    plan = site.plan()
    assert plan.net[0] == pytest.approx(-2.5, abs=1e-6)
    assert plan.warnings == ["its units cannot keep its meter within its supplier's limits"]


def test_energy_that_is_stored_counts_at_what_it_will_save(tmp_path):
    """The battery takes 2 MWh at 1 and gives them at 7. Alone, at a flat 8, it would have rested."""
    site = Site(tmp_path, battery=[STORE | {"wear": 0.5}], buy=8.0, sell=0.0)
    trades = [Trade.of(compared(site, prices)) for prices in ([1, 7, 2, 2], [7, 2, 2, 2])]
    assert [trade.comparison.together.meter for trade in trades] == pytest.approx([-5, -1], abs=1e-3)
    assert [trade.comparison.alone.meter for trade in trades] == pytest.approx([-3, -3], abs=1e-3)
    assert [trade.comparison.stored for trade in trades] == pytest.approx([2 * 7.5, -2 * 7.5], abs=1e-2)
    assert planned_account(trades[:1], 1.0).saving == pytest.approx(24 - (5 + 1) + 15, abs=1e-2)
    assert planned_account(trades, 1.0).saving == pytest.approx(48 - (5 + 7 + 2), abs=1e-2)


def test_a_reading_surprises_the_plan_alone_as_it_does_the_real_one(tmp_path):
    site = Site(tmp_path, battery=[STORE | {"wear": 0.5, "energy": 9.0}], buy=8.0, sell=0.0)
    compared(site, [1, 7, 2, 2])
    site.write("measured.csv", "level of store", (1, site.plans[0].units[0].level[0] + 1))
    plan = compared(site, [7, 2, 2, 2])
    (alone,) = (unit for unit in plan.alone.units if unit.name == "store")
    assert alone.level[0] + alone.output[0] == pytest.approx(1, abs=1e-3)


def test_no_saving_is_claimed_for_slots_of_which_some_have_no_plan_alone(tmp_path):
    trade = Trade.of(compared(Site(tmp_path, buy=8.0, battery=[STORE]), [1, 1, 1, 1]))
    assert planned_account([trade, replace(trade, comparison=None)], 1.0) is None
