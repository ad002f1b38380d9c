"""Cars, heat and peak charges: each against values worked out by hand, in the reference and in every search."""

import math

import pytest

import dmac
from dmac import DmacError
from dmac.studies.audit import curve_recovery
from dmac.studies.reference import solve
from dmac.studies.simulation import simulate
from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.claims import lone_unit_warnings
from dmac_agent.units.car import Car
from support import imported

CAR = {"charge": 2.0, "energy": 10.0, "start": 3.0, "target": 6.0, "arrives": "01:00", "leaves": "05:00"}
TANK = {"pmax": 2.0, "cop": 2.0, "heat": 1.0, "energy": 3.0, "start": 1.0}
HOUSE = {"pmax": 9.0, "cop": 2.0, "heat_capacity": 1.0, "heat_loss": 0.1, "outdoor": 0.0, "temperature": 20.0}
HOUSE |= {"comfort_min": 20.0, "comfort_max": 20.0}
PRICES = [10.0, 40.0, 30.0, 20.0, 50.0, 5.0]


def home(prices=PRICES, demand=0.0, peak=0.0, **units):
    mains = {"buy": prices, "sell": 0.0, "import_max": 20.0, "peak": peak}
    agents = [{"id": "home", "demand": demand, **units}, {"id": "mains", "demand": 0.0, "grid": [mains]}]
    times = [f"2026-01-05T{hour:02}:00+01:00" for hour in range(len(prices))]
    return build.design(draft_from(agents, "test", len(prices), 1.0, times), privacy="none")


@pytest.mark.parametrize(
    ("given", "drawn"),
    [
        ({"car": [CAR]}, [0, 0, 1, 2, 0, 0]),
        ({"car": [CAR | {"efficiency": 0.8}]}, [0, 0, 1.75, 2, 0, 0]),
        ({"car": [CAR | {"target": 10.0, "leaves": "03:00"}]}, [0, 2, 2, 0, 0, 0]),
        ({"car": [CAR | {"arrives": "00:30", "leaves": "02:30"}]}, [0, 1, 2, 0, 0, 0]),
        ({"car": [CAR | {"arrives": "04:00", "leaves": "08:00"}]}, [0, 0, 0, 0, 0, 1.5]),
        ({"car": [CAR | {"arrives": "22:00", "leaves": "02:00", "now": 5.0}]}, [1, 0, 0, 0, 0, 0]),
        ({"car": [CAR | {"discharge": 1.0, "target": 3.0}], "demand": 1.0}, [1, 0, 1, 3, 0, 1]),
        ({"car": [CAR | {"discharge": 1.0, "min_level": 4.0}], "demand": 1.0}, [1, 1, 2, 3, 1, 1]),
        ({"car": [CAR | {"arrives": "10:00", "leaves": "12:00"}], "demand": 1.0}, [1] * 6),
        (
            {"car": [CAR | {"discharge": 1.0, "target": 3.0, "min_level": 3.0, "wear": 25.0}], "demand": 1.0},
            [1, 1, 1, 2, 0, 1],
        ),
        (
            {
                "car": [
                    {
                        "charge": 2.0,
                        "energy": 9.0,
                        "stays": [
                            ["2026-01-05 00:00", "2026-01-05 02:00", 8, 9],
                            ["2026-01-05T01:00Z", "2026-01-05T04:00Z", 0, 3],
                        ],
                    }
                ]
            },
            [1, 0, 1, 2, 0, 0],
        ),
        ({"heat_pump": [TANK]}, [1.5, 0, 0, 0.5, 0, 1]),
        ({"heat_pump": [TANK | {"cop": [2.0, 2, 8, 2, 2, 2], "start": 0.0}]}, [1, 0, 0.375, 0, 0, 0.5]),
        ({"heat_pump": [TANK | {"loss": 0.5, "heat": 0.0, "start": 2.0}]}, [0, 0, 0, 0, 0, (2 - 2 / 64) / 2]),
        ({"heat_pump": [TANK | {"pmax": 0.25, "start": 0.0}]}, [0.25] * 6),
        ({"house": [HOUSE]}, [1] * 6),
        ({"house": [HOUSE | {"gains": 1.0, "outdoor": -10.0, "cop": 4.0}]}, [0.5] * 6),
        ({"house": [HOUSE | {"outdoor": 30.0}]}, [0] * 6),
        ({"car": [CAR], "peak": 100.0}, [0, 0.75, 0.75, 0.75, 0.75, 0]),
        ({"car": [CAR], "peak": 15.0}, [0, 0, 1.5, 1.5, 0, 0]),
    ],
)
def test_each_kind_draws_what_it_should(given, drawn):
    whole = home(**given)
    assert solve(whole).dispatch["mains"] == pytest.approx(drawn, abs=1e-5)
    for options in ({"search": "newton"}, {"search": "splitting", "rule": "totals"}, {"rule": "relaxed-admm"}):
        assert simulate(whole.with_options(options), 1, 0).dispatch["mains"][0] == pytest.approx(drawn, abs=2e-4)


def test_a_house_cools_as_its_time_constant_says():
    (owner, _) = home(house=[HOUSE]).owners
    assert owner.outputs([[0.0] * 12])[0].temperature == pytest.approx([20 * math.exp(-0.1 * h) for h in range(1, 7)])


@pytest.mark.parametrize("search", ["newton", "splitting"])
def test_on_a_tie_a_car_charges_early(search):
    whole = home([30.0] * 6, car=[CAR]).with_options({"search": search, "rule": "totals"})
    assert simulate(whole, 1, 0).dispatch["mains"][0] == pytest.approx([0, 2, 1, 0, 0, 0], abs=0.02)


def test_what_cannot_be_met_draws_a_warning():
    units = {"car": [CAR | {"target": 10.0, "leaves": "03:00"}, CAR], "house": [HOUSE | {"pmax": 0.5}, HOUSE]}
    assert home(**units).owners[0].spec.warnings(6, 1.0) == [
        "car #1: it cannot reach its target before it leaves, so it runs at full power",
        "house #1: it cannot stay as warm as comfort_min, so it runs at full power",
    ]


@pytest.mark.parametrize(
    ("arrives", "leaves", "warning"),
    [("01:00", "04:10", "it leaves within a period"), ("01:10", "01:50", "a stay holds no period's start")],
)
def test_times_that_the_periods_cannot_follow_draw_a_warning(arrives, leaves, warning):
    (found,) = home(car=[CAR | {"arrives": arrives, "leaves": leaves}]).owners[0].spec.warnings(6, 1.0)
    assert warning in found


@pytest.mark.parametrize(
    ("first", "hours"), [("2026-03-28T11:00Z", 12), ("2026-10-24T10:00Z", 14), ("2026-07-01T10:00Z", 13)]
)
def test_clock_times_follow_the_clocks(first, hours):
    car = Car(charge=1, energy=1, arrives="18:00", leaves="07:00", timezone="Europe/Vienna", begins=first)
    assert [(each.first, each.end) for each in car.visits(24, 1.0)] == [(6, 6 + hours)]


UNITS = "id,name,kind,charge (kW),energy (kWh),start (%),target (%),arrives,leaves,demand (kW)\n"
DAY = "time,use\n" + "".join(f"2026-03-29 0{hour}:00+0{1 + (hour > 1)}:00,1\n" for hour in (0, 1, 3, 4))


def test_a_table_gives_a_car_the_profiles_zone_and_joins_its_dated_stays(tmp_path):
    rows = "a,x,EV,11,50,20,80,6 pm,7,use\na,y,car,11,50,20,80,29.03.2026 00:00,29.03.2026 03:00,\n"
    rows += "a,y,car,11,50,40,,29.03.2026 04:00,29.03.2026 09:00,\n"
    daily, dated = imported(tmp_path, UNITS + rows, DAY).specs[0].car
    assert (daily.arrives, daily.leaves, daily.target, daily.timezone) == ("18:00", "07:00", 0.04, "Europe/Brussels")
    assert [each[:4] for each in dated.visits(4, 1.0)] == [(0, 2, 0.01, 0.04), (3, 8, 0.02, 0.05)]


HEAT = "id,kind,pmax (kW),cop,heat (kW),energy (kWh),loss (%/h),demand (kW)\n"
WALLS = "id,kind,pmax (kW),cop,heat capacity (kWh/K),loss (W/K),outdoor (°C),comfort_min,comfort_max,indoor,load_kw\n"


def test_a_table_of_heat_is_converted(tmp_path):
    (tank,) = imported(tmp_path, HEAT + "a,heat pump,3,2.5,2,10,1.5,1\n").specs[0].heat_pump
    assert (tank.pmax, tank.cop, tank.heat, tank.loss) == (0.003, 2.5, 0.002, 0.015)
    (house,) = imported(tmp_path, WALLS + "a,heat pump,3,2.5,8,150,use,19,22,20,1\n", DAY).specs[0].house
    assert (house.heat_capacity, house.heat_loss, house.outdoor) == (0.008, 0.00015, [1] * 4)
    table = "id,kind,buy (EUR/kWh),import (kW),peak (EUR/kW/month),demand (kW)\na,grid,0.3,9,4.4,1\n"
    assert imported(tmp_path, table).specs[0].grid[0].peak == 4400


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (UNITS + "a,x,car,11,50,20,80,2026-03-29 04:00,2026-03-29 01:00,1", "x: it leaves before it arrives; correct"),
        (UNITS + "a,x,car,11,50,20,80,18:00,18:00,1", "x: it leaves when it arrives; correct"),
        (UNITS + "a,x,car,11,50,20,120,18:00,07:00,1", "x: target is above energy; give"),
        (UNITS + "a,x,car,11,50,20,80,18:00,2026-03-29 01:00,1", "x: leaves is no clock time"),
        (UNITS + "a,x,car,11,50,20,80,0.75,07:00,1", "line 2: arrives is no clear time"),
        (UNITS + "a,x,car,11,50,20,80,01/02/2026 18:00,01/02/2026 20:00,1", "line 2: arrives is no clear time"),
        (UNITS + "a,x,car,11,50,20,80,18:00,,1", "line 2: leaves is empty"),
        (
            "id,kind,charge (A),energy,start,arrives,leaves,demand\na,car,16,9,1,18:00,07:00,1",
            "cannot be converted to MW",
        ),
        (HEAT + "a,heat pump,3,0,2,10,1,1", "cop is 0 or less; give"),
        (HEAT.replace(" (%/h)", "") + "a,heat pump,3,3,2,10,0.5,1", "per cent or a fraction"),
        (WALLS + "a,house,3,3,8,150,5,22,19,20,1", "comfort_min is above comfort_max"),
        (WALLS + "a,house,3,3,8,150,278,19,22,20,1", "no temperature in °C"),
        (WALLS.replace("°C", "°F") + "a,house,3,3,8,150,41,19,22,20,1", "cannot be converted to °C"),
    ],
)
def test_bad_input_names_the_file_the_field_and_the_cure(tmp_path, table, message):
    with pytest.raises(DmacError, match=f"units.csv.*{message}"):
        imported(tmp_path, table, DAY.replace("use", "a") if "heat" not in table else None)


def test_a_fraction_under_a_title_in_per_cent_draws_a_warning(tmp_path):
    def warnings(levels):
        draft = imported(tmp_path, f"{UNITS}a,x,car,11,50,{levels},18:00,07:00,use", DAY)
        return [each for each in draft.notes if "1 % or less" in each]

    assert (len(warnings("0.4,0.8")), warnings("0,80")) == (2, [])


def test_a_car_needs_to_know_the_time(tmp_path):
    with pytest.raises(DmacError, match=r"units\.csv.*x: arrives and leaves need periods with clock times"):
        imported(tmp_path, UNITS + "a,x,car,11,50,20,80,18:00,07:00,use", "hour,use\n1,1\n2,1\n")


def test_the_totals_show_when_cars_come_and_go_and_an_owner_with_the_only_one_is_warned():
    whole = dmac.System.example("street", agents=4)._whole()
    found = curve_recovery(whole, parameters_for(whole.network), 0, 0)["units"]["car_hours"]
    assert found["without_names"] >= max(3 * found["blind_without_names"], found["of"] / 2)
    specs = [owner.spec for owner in whole.owners]
    assert lone_unit_warnings(specs[3], whole.network, specs) == []
    assert "home03's house is the only one among the 5" in lone_unit_warnings(specs[2], whole.network, specs)[0]
    assert "car may well be the only one" in lone_unit_warnings(specs[3], whole.network)[0]
