"""Plans from an owner's files, with no socket: state, forecasts, fallbacks and flexible loads."""

import pytest

from dmac.systems.importers import service_tables
from dmac_agent.economics.forecasts import Forecast
from dmac_agent.service.inputs import Inputs
from dmac_agent.service.planning import Planner
from dmac_agent.storage.positions import Position
from dmac_protocol.errors import DmacError
from dmac_protocol.slots import Span, Timetable
from one_owner import ENGINE, HOUR, START, STORE, Site
from support import edit


def test_a_forecast_is_averaged_over_each_period_and_repeats_its_last_day():
    halves = Forecast(START, HOUR // 2, [1.0, 3.0, 5.0, 9.0])
    assert halves.over(START, HOUR, 3) == [2, 7, 9]
    assert halves.over(START, HOUR // 4, 3) == [1, 1, 3]
    assert Forecast(START, HOUR, list(range(30))).over(START + 29 * HOUR, HOUR, 3) == [29, 6, 7]


def test_the_rest_of_an_agreed_plan_is_carried_and_then_the_owner_runs_alone(tmp_path):
    site = Site(tmp_path, battery=[STORE], generator=[ENGINE])
    agreed = site.plan([1, 2, 4, 3])
    later = [site.plan() for _ in range(4)]
    assert [plan.status for plan in later] == ["carried"] * 3 + ["alone"]
    for done, plan in enumerate(later[:3], 1):
        assert (plan.times, plan.net, plan.price) == (agreed.times[done:], agreed.net[done:], agreed.price[done:])
        assert plan.unit("store").level == pytest.approx(agreed.unit("store").level[done:])
    assert later[-1].net == pytest.approx([0] * 4, abs=1e-7)
    assert (later[-1].price, later[-1].present, later[-1].reason) == (None, ["a"], "why")


def test_an_owner_who_cannot_go_alone_uses_what_it_has_first_and_says_so(tmp_path):
    plan = Site(tmp_path, battery=[STORE]).plan()
    assert plan.net[0] == pytest.approx(-1, abs=1e-6)
    assert "cannot match its demand" in plan.warnings[0]


def test_a_reading_is_moved_to_the_slot_by_what_was_planned_since(tmp_path):
    site = Site(tmp_path, battery=[STORE])
    assert site.plan([1, 2, 4, 3]).unit("store").level[0] == pytest.approx(7)
    site.write("measured.csv", "Level of store (%)", (0.25, 99), (0.75, 40), (7, 0))
    assert site.plan([1, 2, 4, 3]).inputs.battery[0].start == pytest.approx(4.5)
    assert site.plan([1, 2, 4, 3]).inputs.battery[0].start == pytest.approx(site.plans[1].unit("store").level[0])
    assert "too old" in site.plan([1, 2, 4, 3]).warnings[0]


@pytest.mark.parametrize(("reading", "start", "level"), [(0.5, 0.5, 1.5), (-0.1, 0, 1)])
def test_a_level_outside_the_limits_is_recovered_from(tmp_path, reading, start, level):
    site = Site(tmp_path, battery=[STORE])
    site.write("measured.csv", "level of store", (0, reading))
    plan = site.plan([9, 1, 1, 1])
    assert (plan.inputs.battery[0].start, plan.unit("store").level[0]) == pytest.approx((start, level), abs=1e-7)
    assert min(plan.unit("store").level[1:]) > 2 - 1e-7
    assert "outside its limits" in plan.warnings[0]


def test_a_plan_that_the_battery_can_no_longer_follow_is_not_carried(tmp_path):
    site = Site(tmp_path, battery=[STORE], generator=[ENGINE])
    site.plan([1, 9, 2, 3])
    site.write("measured.csv", "level of store", (1, 2.5))
    assert site.plan().status == "alone"


def test_a_ramp_starts_from_the_last_output_or_from_a_newer_reading(tmp_path):
    site = Site(tmp_path, generator=[ENGINE | {"ramp": 2.0, "initial": 0.0}])
    assert [site.plan([9] * 4).units[0].output[0] for _ in range(2)] == pytest.approx([2, 4])
    site.write("measured.csv", "output of engine (kW)", (1.9, 500))
    assert site.plan([9] * 4).units[0].output[0] == pytest.approx(2.5)
    site.write("measured.csv", "output of engine", (1.99, 10))
    assert site.plan([9] * 4).inputs.generator[0].initial == pytest.approx(8)
    site.write("measured.csv", "output of engine", (3.9, 30))
    assert site.plan([9] * 4).units[0].output[0] == pytest.approx(20)
    assert "check its unit" in site.plans[-1].warnings[0]


def test_a_flexible_load_gets_its_energy_in_each_stretch_though_later_always_looks_cheaper(tmp_path):
    site = Site(tmp_path, flexible_load=[{"energy": 3.0, "pmax": 2.0}])
    consumed = [-site.plan([4, 3, 2, 1]).units[0].output[0] for _ in range(8)]
    assert consumed == pytest.approx([0, 0, 1, 2] * 2, abs=1e-7)


def test_each_slot_reads_the_latest_profiles_and_says_what_it_lacks(tmp_path):
    site = Site(tmp_path, generator=[ENGINE])
    site.write("profiles.csv", "demand (kW)", *((hour, 1000 * hour) for hour in range(5)))
    assert (site.plan().inputs.demand, site.plans[-1].warnings) == ([0, 1, 2, 3], [])
    site.write("profiles.csv", "demnd", (0, 1))
    assert site.plan().inputs.demand == [1, 2, 3, 4]
    assert "did you mean 'demand'" in site.plans[-1].warnings[0]
    site.write("profiles.csv", "demand", (2, 7), (3, 8))
    assert site.plan().inputs.demand == [7, 8, 8, 8]
    assert "ends at 2026-01-05T04:00:00Z" in site.plans[-1].warnings[0]
    assert site.found.fault is None
    site.plan(hour=4)
    assert "there is no demand for 2026-01-05T04:00:00Z" in str(site.found.fault)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 1), (1, 1), (3, 1)], "follows a gap"),
        ([(0, ""), (1, "")], "has no number"),
        ([(0, 1), (1, "lots")], "line 3"),
        ([(0, "1,5")], "under no title"),
    ],
)
def test_profiles_that_were_never_read_keep_the_owner_out(tmp_path, rows, message):
    site = Site(tmp_path, generator=[ENGINE])
    site.write("profiles.csv", "demand", *rows)
    assert message in site.plan().warnings[0]
    assert site.found.fault


def test_a_broken_agent_file_still_leaves_a_plan(tmp_path):
    site = Site(tmp_path, generator=[ENGINE])
    edit(site.folder / "agent.toml", "pmax", "pmx")
    assert site.plan().units[0].output == pytest.approx([3] * 4)
    assert "did you mean 'pmax'" in str(site.found.fault)


def test_undated_lists_repeat_from_midnight(tmp_path):
    site = Site(tmp_path, generator=[ENGINE | {"pmax": [4.0, 5.0, 6.0, 7.0]}])
    assert site.plan(hour=6).inputs.generator[0].pmax == [6, 7, 4, 5]


def test_a_battery_is_back_at_its_level_when_the_profiles_end(tmp_path):
    site = Site(tmp_path, battery=[STORE])
    site.write("profiles.csv", "demand", *((hour, 1) for hour in range(3)))
    assert site.plan([9, 2, 3, 1]).unit("store").level == pytest.approx([3, 5, 5, 5])
    assert site.plan([3, 2, 1, 1]).unit("store").level == pytest.approx([3, 5, 5, 5])
    assert site.plan([9, 1, 1, 1]).unit("store").level == pytest.approx([5] * 4, abs=0.003)


def test_while_the_agent_was_down_its_units_rested(tmp_path):
    site = Site(tmp_path, battery=[STORE], generator=[ENGINE | {"ramp": 2.0}])
    first = site.plan([1, 2, 4, 3])
    later = site.plan([1, 2, 4, 3], hour=3).inputs
    assert (later.battery[0].start, later.generator[0].initial) == (first.unit("store").level[0], None)


def test_a_bad_cell_leaves_the_last_usable_horizon_in_force(tmp_path):
    site = Site(tmp_path, renewable=[{"name": "pv", "available": 9.0}])
    site.write("profiles.csv", "available of pv", *enumerate([1, 2, 3, 4, -0.01, 6]))
    site.plan()
    assert site.plan().inputs.renewable[0].available == [2, 3, 4, 4]
    assert "available is negative" in str(site.found.fault)


def test_an_owner_keeps_to_the_trade_that_it_is_counted_at_as_far_as_it_can(tmp_path):
    site = Site(tmp_path, battery=[STORE], generator=[ENGINE])
    kept = site.plan(position=Position(1, START, [5.0, 1.0, 0.0, -2.0], [7.0] * 4, {}, {}))
    assert (kept.status, kept.net, kept.earnings[0]) == (
        "carried",
        pytest.approx([5, 1, 0, -2], abs=1e-6),
        pytest.approx(35),
    )
    short = site.plan(position=Position(1, START, [50.0] * 4, [7.0] * 4, {}, {}))
    assert (short.status, short.net[0]) == ("alone", pytest.approx(20 + 1 - 3, abs=1e-6))
    assert "cannot keep to the trade" in short.warnings[-1]


def test_an_owner_whose_solver_fails_carries_and_then_rests(tmp_path, monkeypatch):
    def fail(*_):
        raise DmacError("broken")

    site = Site(tmp_path, battery=[STORE], generator=[ENGINE])
    agreed = site.plan([1, 2, 4, 3])
    monkeypatch.setattr("dmac_agent.service.planning.dispatch_alone", fail)
    carried = site.plan(position=Position(1, START, [9.0] * 4, [7.0] * 4, {}, {}))
    assert (carried.status, carried.net, carried.warnings[-1]) == (
        "carried",
        agreed.net[1:],
        "its own solver failed: broken",
    )
    assert site.plan(hour=9).net == [-3] * 4


@pytest.mark.parametrize("price", [-500.0, 9000.0])
def test_a_price_beyond_the_bounds_is_clipped_in_the_plan_and_kept_for_the_bill(tmp_path, price):
    site = Site(tmp_path, grid=[{"name": "meter", "buy": [5.0, 6.0, 7.0, 8.0], "import_max": 9.0}])
    site.write("profiles.csv", "buy of meter ($/MWh)", *((hour, price if hour == 1 else 6) for hour in range(4)))
    plan, bounds = site.plan(), site.network.bounds
    planner = Planner(site.folder, site.network, Timetable(site.network, Span(fast=True)), START, site.found, [])
    planner.owner.checked_problem(bounds, False)
    assert planner.owner.spec.grid[0].buy == [6, bounds.price_min if price < 0 else bounds.price_max, 6, 6]
    assert plan.inputs.grid[0].buy[1] == price
    assert plan.warnings[0].startswith("profiles.csv: buy of meter passes the price bounds")


@pytest.mark.parametrize(
    ("header", "rows", "start", "warning"),
    [
        ("level of store (%)", [(-0.1, 6553.5)], 5, "is impossible, so it is ignored"),
        ("level of store (%)", [(-0.2, 70), (-0.1, -30)], 7, "is impossible, so it is ignored"),
        ("level of store (%)", [(-0.1, 100.4)], 10, None),
        ("level of store (%)", [(-0.3, 80), (-0.2, "unavailable"), (-0.1, 81)], 8.1, None),
        ("level of store (%)", [(-0.3, 80), (-0.2, "ERR 7")], 8, "line 3: 'level of store (%)' is no number"),
        ("level of store (%)", [(-0.3, 80), (-0.2, "8,1")], 8, "line 3 has a bad time, or a cell under no title"),
        ("level of store (%)", [(-0.3, 80.5), (-0.2, '"8,1"'), (-0.1, 81.5)], 8.15, "line 3"),
        ("level of store (%)", [(-0.3, "80\n2026-01-0")], 8, "line 3 has a bad time"),
        ("level of store (%),volts", [(-0.1, "62,230")], 6.2, "unknown column 'volts'"),
        ("soc of store (%)", [(-0.1, 62)], 6.2, None),
        ("Store_SoC", [(-0.1, 62)], 6.2, None),
        ("State of charge [%]", [(-0.1, 62)], 6.2, None),
        ("soc", [(-0.1, 0.62)], 5, "could be in per cent or a fraction"),
        ("entity,state", [(-0.2, "soc of store,40"), (-0.1, "door,3"), (-0.1, "soc of store,45")], 4.5, None),
    ],
)
def test_a_bad_reading_spoils_only_itself(tmp_path, header, rows, start, warning):
    site = Site(tmp_path, battery=[STORE])
    site.write("measured.csv", header, *rows)
    plan = site.plan([1, 2, 4, 3])
    assert plan.inputs.battery[0].start == pytest.approx(start)
    assert [warning in each for each in plan.warnings] == [True] * bool(warning)


def test_a_level_above_the_highest_is_brought_down_and_each_way_has_its_own_power(tmp_path):
    store = STORE | {"max_level": 6.0, "charge": 0.5, "discharge": 3.0, "discharge_efficiency": 0.5}
    site = Site(tmp_path, battery=[store])
    site.write("measured.csv", "level of store", (0, 10))
    plan = site.plan([1, 1.5, 9, 0.1])
    assert plan.unit("store").level == pytest.approx([7, 6, 4.5, 5], abs=1e-6)
    assert plan.unit("store").output == pytest.approx([1.5, 0.5, 0.75, -0.5], abs=1e-6)


def test_a_value_that_is_missing_spoils_only_the_slots_that_need_it(tmp_path):
    site = Site(tmp_path, generator=[ENGINE])
    site.write("profiles.csv", "demand", *enumerate([1, 2, 3, 4, "n/e", 6, 7, 8, 9, "n/e", "n/e"]))
    assert (site.plan().inputs.demand, site.plans[-1].warnings) == ([1, 2, 3, 4], [])
    assert site.plan().inputs.demand == [2, 3, 4, 4]
    site.plan(hour=4)
    assert "there is no demand for 2026-01-05T04:00:00Z" in str(site.found.fault)
    assert (site.plan(hour=5).inputs.demand, site.found.fault) == ([6, 7, 8, 9], None)


@pytest.mark.parametrize(
    "text",
    [
        "time,demand (MWh counter)\n" + "".join(f"2026-01-05T0{h}:00Z,{x}\n" for h, x in enumerate([7, 8, 10, 13, 17])),
        "end (GMT+1),demand,unit\n" + "".join(f"2026-01-05 0{x + 1}:00,{1000 * x},kW\n" for x in (1, 2, 3, 4)),
        "unix,name,value\n" + "".join(f"{START // 1000 + 3600 * (x - 1)},demand,{x}\n" for x in (1, 2, 3, 4)),
        "name,date (UTC),00:00,01:00,02:00,03:00\ndemand,2026-01-05,1,2,3,4\n",
    ],
)
def test_profiles_csv_is_read_as_any_table_of_profiles_is(tmp_path, text):
    site = Site(tmp_path, generator=[ENGINE])
    (site.folder / "profiles.csv").write_text(text)
    assert (site.plan().inputs.demand, site.found.fault) == (pytest.approx([1, 2, 3, 4]), None)


def test_profiles_whose_times_may_be_ends_draw_a_warning(tmp_path):
    site = Site(tmp_path, generator=[ENGINE])
    site.write("profiles.csv", "demand", *((hour, 2) for hour in range(1, 25)))
    assert "say which with the title 'end time' or 'start time'" in site.plan(hour=2).warnings[0]


def test_with_only_readings_the_load_and_the_roof_are_forecast_from_their_history(tmp_path):
    site = Site(tmp_path, renewable=[{"name": "roof", "available": 5.0}])
    days = [(hour, f"{1 + hour % 24 + 2 * (hour < -24)},{3 * (hour % 24 in (1, 2))}") for hour in range(-48, 0)]
    site.write("measured.csv", "demand,output of roof", *days[:-1], (-1, "33,0"))
    inputs = site.plan().inputs
    assert inputs.demand == pytest.approx([2 + 7 / 2, 3 + 7 / 4, 4 + 7 / 8, 5 + 7 / 16])
    assert inputs.renewable[0].available == [0, 3, 3, 0]

    site.inputs.measurements.save()
    site.inputs = Inputs(site.folder, "a", site.network, service_tables)
    site.write("measured.csv", "demand,output of roof", (1, "3,90"))
    inputs = site.plan().inputs
    assert (inputs.demand, inputs.renewable[0].available) == ([3, 4, 5, 6], [5, 5, 0, 0])

    site.write("profiles.csv", "demand", *((hour, 9) for hour in range(6)))
    assert site.plan().inputs.demand == [9] * 4
    assert site.plan(hour=6).warnings[0] == "no profile has the demand now, so it is forecast from its readings"
    assert site.found.fault is None
