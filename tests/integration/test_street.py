"""Cars, heat and a peak charge, as real processes."""

import re

import pytest

from harness import street_week
from support import cli, edit, run_and_verify

UNITS = """id,name,kind,demand (kW),charge (kW),energy (kWh),start (kWh),target (kWh),arrives,leaves,\
pmax (kW),cop,heat (kW),buy (EUR/kWh),import (kW),peak (EUR/kW)
a,car,car,1,4,47.3,11.7,17.7,01:00,04:00,,,,,,
b,tank,heat pump,1,,6,0,,,,2,3,3,,,
c,,load,1,,,,,,,,,,,,
mains,,grid,,,,,,,,,,,price,30,1
"""
PRICES = "time,price\n" + "".join(f"2026-01-05 0{h}:00Z,{x}\n" for h, x in enumerate([0.3, 0.4, 0.2, 0.3, 0.3]))


@pytest.fixture
def street(tmp_path):
    (tmp_path / "u.csv").write_text(UNITS)
    (tmp_path / "p.csv").write_text(PRICES)
    said = cli(
        "init", tmp_path / "s", "--from", tmp_path / "u.csv", "--profiles", tmp_path / "p.csv", "--privacy=exact"
    )
    assert "a's car is the only one among the 4 owner(s)" in said.out
    return tmp_path / "s"


def test_a_street_is_run_scheduled_and_compared_with_its_homes_alone(street):
    """By hand: the heat pump runs at full power in the first hour, and the next three share 17 kWh evenly."""
    summary = run_and_verify(street)
    assert summary["dispatch"]["mains"] == pytest.approx([0.005, *[0.017 / 3] * 3, 0.004], abs=1e-8)
    assert summary["cost"] == pytest.approx((5 + 4) * 0.3 + 17 / 3 * (0.9 + 1), rel=1e-6)
    assert re.search(r"03:00\S+ +1.000 +-\S+ +17.700", cli("schedule", street, "--id=a").out)
    cli("report", street)
    page = (street / "report-trusted.html").read_text()
    assert "Its peak is 8 kW before, and 5.67 kW after." in page
    assert re.search(r"<td>a</td><td>6.30</td><td>\S+?</td><td>\S+?</td><td>–</td>", page)  # It has no tariff.


def test_an_update_with_no_profiles_keeps_a_cars_zone_and_a_car_that_never_comes_is_reported(street):
    edit(street / "agents/a/agent.toml", 'timezone = "+00:00"', 'timezone = "Europe/Vienna"')
    table = street.parent / "a.csv"
    header = "id,kind,name,charge (kW),energy (kWh),start (kWh),arrives,leaves,demand"
    table.write_text(f"{header}\na,car,car,4,40,9,12:00,22:00,0\n")
    assert "timezone" not in cli("update", street, "--id=a", "--from", table).out
    assert 'timezone = "Europe/Vienna"' in (street / "agents/a/agent.toml").read_text()
    assert run_and_verify(street)["dispatch"]["a"] == [0] * 5
    cli("report", street)


def test_run_warns_of_a_target_that_cannot_be_met(street):
    edit(street / "agents/a/agent.toml", "target = 0.0177", "target = 0.04")
    done = cli("run", street, "--json")
    (warning,) = (line for line in done.err.splitlines() if line.startswith("agent "))
    assert warning.startswith("agent a: Warning: car: ") and "full power" in warning and "car" not in done.out


def test_kilowatts_that_are_typed_into_an_agent_file_draw_a_warning(street):
    assert "Warning" not in cli("check", street, "--id=c", "--offline").err
    edit(street / "agents/c/agent.toml", "demand = 0.001", "demand = 1\nbuy = 0.3")
    said = cli("check", street, "--id=c", "--offline").err
    assert "so 1 kW is 0.001" in said and "so 0.30 a kWh is 300" in said


def test_an_owners_fault_reaches_the_others_with_no_value_of_its_own(street):
    edit(street / "agents/a/agent.toml", "target = 0.0177", "target = 0.0577")
    done = cli("run", street, "--json", status=2)
    assert "agents/a/agent.toml: car: target is above energy" in done.err
    elsewhere = [path for path in street.rglob("*") if path.is_file() and "a" not in path.relative_to(street).parts]
    seen = done.out + "".join(path.read_text(errors="replace") for path in elsewhere if path.suffix != ".key")
    assert [word for word in ("0.0577", "0.0473", "0.0117", "target", "arrives", "car") if word in seen] == []


@pytest.mark.slow
def test_the_example_is_served_with_cars_that_come_late_and_leave_early(tmp_path):
    found = street_week.play(tmp_path / "s", slots=22, homes=5)
    assert (found["agreed"], found["balanced"], found["short"], found["stays"]) == (22, 22, 0, 4)
    assert max(found["kw_while_away"], found["kelvin_outside_band"]) < 1e-3
    cli("report", tmp_path / "s")
    page = (tmp_path / "s" / "report-trusted.html").read_text()
    assert [
        title for title in ("Is it worth it for us?", "Temperatures: house", "Levels: car") if title not in page
    ] == []
