"""Cars, heat and a peak charge from slot to slot, with no socket."""

import pytest
from msgspec.structs import replace

from dmac.studies.hindsight import cost_of
from dmac.studies.simulation import simulate
from dmac.systems.whole_system import WholeSystem
from dmac_agent.service.inputs import as_served
from dmac_agent.units.house import House
from one_owner import STORE, Site
from support import system_of

CAR = {"name": "car", "charge": 2.0, "energy": 10.0, "start": 3.0, "target": 8.0, "arrives": "01:00", "leaves": "07:00"}
CAR["timezone"] = "UTC"
LATER_IS_CHEAPER = [4, 3, 2, 1]


def charging(site, slots):
    return pytest.approx([-site.plan(LATER_IS_CHEAPER).units[0].output[0] for _ in range(slots)], abs=1e-5)


def test_a_stay_that_runs_past_the_horizon_keeps_its_share_though_later_always_looks_cheaper(tmp_path):
    site = Site(tmp_path, car=[CAR])
    assert charging(site, 8) == [0, 0, 0, 0, 1, 2, 2, 0]
    assert site.plans[1].unit("car").level[-1] == pytest.approx(3 + 5 * 4 / 6)


def test_a_car_that_comes_late_and_emptier_is_filled_and_one_that_leaves_early_is_not_waited_for(tmp_path):
    site = Site(tmp_path, car=[CAR])
    site.write("measured.csv", "plugged in,soc of car", (0, "off,90"), (2.9, "on,10"), (4.5, "off,"))
    assert charging(site, 6) == [0, 0, 0, 1, 2, 0]
    assert site.plans[2].unit("car").level[1] > 0
    assert (site.plans[5].unit("car").level, site.plans[5].warnings) == ([0] * 4, [])


@pytest.mark.parametrize(("hour", "level"), [(-170, 3.0), (0.5, 3.0), (1.5, 9.0)])
def test_in_the_first_slot_a_cars_old_level_counts_only_if_it_is_from_this_stay(tmp_path, hour, level):
    site = Site(tmp_path, car=[CAR])
    site.write("measured.csv", "soc of car", (hour, 90))
    plan = site.plan(LATER_IS_CHEAPER, hour=4)
    assert (plan.inputs.car[0].now, "too old" in " ".join(plan.warnings)) == (pytest.approx(level), level == 3)


def test_in_the_first_slot_an_old_reading_of_heat_is_not_used(tmp_path):
    site = Site(tmp_path, heat_pump=[{"name": "tank", "pmax": 1.0, "cop": 2.0, "heat": 1.0, "energy": 4.0}])
    site.write("measured.csv", "level of tank (%)", (-9, 90))
    plan = site.plan(LATER_IS_CHEAPER)
    assert plan.inputs.heat_pump[0].now == 0 and "too old" in plan.warnings[0]


def test_a_car_that_is_there_outside_its_hours_is_charged_but_not_drawn_on(tmp_path):
    site = Site(tmp_path, car=[CAR | {"arrives": "02:00", "leaves": "04:00", "discharge": 2.0, "target": 4.0}])
    site.write("measured.csv", "plugged of car", (0, 1))
    assert site.plan([9, 1, 9, 2]).units[0].output == pytest.approx([0, -2, 2, -1], abs=1e-5)


def test_a_target_that_the_connection_cannot_carry_is_met_as_nearly_as_can_be(tmp_path):
    site = Site(tmp_path, car=[CAR | {"arrives": "00:00", "leaves": "04:00"}], import_max=3.5)
    plan = site.plan(LATER_IS_CHEAPER)
    assert plan.units[0].output == pytest.approx([-0.5] * 4, abs=1e-5)
    assert plan.warnings == ["car: it cannot reach its target before it leaves, since a connection or a feeder is full"]


def test_an_owner_with_no_agreement_still_charges_its_car(tmp_path):
    site = Site(tmp_path, car=[CAR | {"arrives": "00:00", "leaves": "04:00"}])
    assert [site.plan().status for _ in range(4)] == ["alone"] * 4
    assert site.plans[-1].unit("car").level[0] == pytest.approx(8, abs=1e-5)


def test_temperatures_are_read_carried_and_planned(tmp_path):
    house = {"name": "house", "pmax": 1.5, "cop": 2.0, "heat_capacity": 1.0, "heat_loss": 0.1, "outdoor": 0.0}
    house |= {"temperature": 20.0, "comfort_min": 20.0, "comfort_max": 21.0}
    tank = {"name": "tank", "pmax": 1.0, "cop": 2.0, "heat": 1.0, "energy": 4.0}
    site = Site(tmp_path, house=[house], heat_pump=[tank | {"empty_temperature": 40.0, "full_temperature": 60.0}])
    site.write("measured.csv", "temperature of house (°C),temperature of tank", (0, "18,55"))
    cold = site.plan(LATER_IS_CHEAPER)
    assert cold.unit("tank").temperature[:3] == pytest.approx([50, 45, 40], abs=1e-4)
    assert cold.unit("house").output[0] == pytest.approx(-1.5, abs=1e-5)
    assert cold.warnings == ["house: it cannot stay as warm as comfort_min, so it runs at full power"]
    assert site.plan().inputs.house[0].now == pytest.approx(cold.unit("house").temperature[0])
    assert site.plans[-1].unit("house").temperature == cold.unit("house").temperature[1:]


def test_a_months_peak_is_paid_for_once_and_begins_anew_with_the_month(tmp_path):
    mains = {"name": "mains", "buy": 1.0, "import_max": 9.0, "peak": 100.0, "timezone": "Europe/Vienna", "highest": 1.0}
    site, last = Site(tmp_path, grid=[mains]), 27 * 24 - 2
    costs = [cost_of(site.plan(hour=hour)) for hour in (0, 1, last, last + 1, last + 2)]
    assert costs == pytest.approx([203, 3, 3, 303, 3], abs=1e-3)
    assert site.plans[2].inputs.grid[0].months == [1, 3]
    site.write("measured.csv", "peak of mains", (last + 2.5, 5))
    assert site.plan(hour=last + 3).inputs.grid[0].highest == 5


def test_a_car_that_outstays_its_time_without_its_target_goes_on_at_full_power(tmp_path):
    site = Site(tmp_path, car=[CAR | {"arrives": "00:00", "leaves": "01:00"}])
    site.write("measured.csv", "plugged of car", (0, 1))
    assert charging(site, 4) == [2, 2, 1, 0]


def test_a_roof_whose_last_sun_is_a_rounding_error_does_not_stop_the_solver(tmp_path):
    roof = {"name": "roof", "available": [4.0, 2.0, 7e-24, 0.0]}
    plan = Site(tmp_path, battery=[STORE], renewable=[roof], car=[CAR]).plan()
    assert [each for each in plan.warnings if "solver" in each] == []
    assert plan.unit("roof").output == pytest.approx([4, 2, 0, 0], abs=1e-6)


@pytest.mark.parametrize("spare", [1e-10, 2e-10, 5e-10])
def test_a_house_that_all_but_needs_full_power_does_not_stall_newton_steps(spare):
    """The last plan leaves it there, to within the solver's last digits."""
    table = {"pmax": 0.003, "cop": 3.0, "heat_capacity": 0.007, "heat_loss": 0.0002, "outdoor": 2.0}
    table |= {"temperature": 18.0, "comfort_max": 23.0, "comfort_min": 18.0}
    store = House(**table).store(8, 1.0)
    warmest = (store.levels([0.0] * 8, store.charge)[1] - spare) / table["heat_capacity"]
    table["comfort_min"] = [18.0, *[warmest] * 7]
    mains = {"buy": [200.0, 300.0, 400.0, 350.0, 250.0, 200.0, 300.0, 200.0], "import_max": 0.1}
    agents = [{"id": "a", "demand": 0.001, "house": [table]}, {"id": "b", "demand": 0.001}]
    whole = system_of([*agents, {"id": "c", "demand": 0.0, "grid": [mains]}], 8, privacy="exact", search="newton")
    network = replace(whole.network, bounds=replace(whole.network.bounds, price_min=-500.0, price_max=5000.0))
    found = simulate(WholeSystem(network, [as_served(owner, network) for owner in whole.owners]), 3, 0)
    assert found.status == ["converged"] * 3 and found.rounds.max() <= 70
