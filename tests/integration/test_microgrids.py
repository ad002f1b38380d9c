"""Batteries, grid connections, prices at a limit, and what an owner gets, as real processes."""

import csv
import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import dmac
from dmac.studies.simulation import simulate
from support import INPUTS, cli, edit, needs_cases, run_and_verify, saved, system_of

MODES = pytest.mark.parametrize("mode", ["none", "exact"])
EXPECTED = json.loads((INPUTS / "expected.json").read_text()) if INPUTS.exists() else {"absent": None}
SITE = """id,name,kind,pmax (kW),energy (kWh),min_level (kWh),end_value,buy,sell,import (kW),export (kW),demand (kW)
farm,meter,grid,,,,,tariff,10,50,4,
farm,roof,solar,sun,,,,,,,,3
=shop,store,battery,8,4,1,50,,,,,
home,,load,,,,,,,,,load
"""
DAY = "time,tariff,sun,load\n2026-06-01 11:45,20,30,5\n2026-06-01 12:00,100,0,10\n"


def units_of(system, name):
    return json.loads((system / "agents" / name / "result.json").read_text())["units"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "units.csv").write_text(SITE)
    (folder / "day.csv").write_text(DAY)
    made = cli("init", folder / "s", "--from", folder / "units.csv", "--profiles", folder / "day.csv")
    return folder / "s", made.out, run_and_verify(folder / "s")


def test_init_says_what_it_understood(site):
    for words in ("Owners: 3", "1 × battery (8 kW, 4 kWh)", "13 kW at the peak", "2 of 15 min", "Converted kW"):
        assert words in site[1]


def test_a_grid_connection_and_a_valued_end_level(site):
    """By hand: the sun fills the export limit and charges 2 kWh, which go out again at 100; the last kWh must stay."""
    system, _, summary = site
    assert summary["dispatch"]["farm"] == pytest.approx([0.020, 0, -0.004, 0.005], abs=1e-8)
    assert units_of(system, "%3Dshop")[0]["level"] == pytest.approx([0.003, 0.001], abs=1e-8)
    assert summary["cost"] == pytest.approx(0.25 * (-0.004 * 10 + 0.005 * 100))
    assert summary["times"] == ["2026-06-01T11:45", "2026-06-01T12:00"]
    shown = cli("verify", system).out
    assert "Verified: the check passed" in shown
    assert next(line for line in shown.splitlines() if line.startswith("=shop")).split()[1:3] == ["2.000", "2.000"]


def test_an_owner_gets_a_schedule_and_a_bill_from_its_own_folder(site, tmp_path):
    shutil.copytree(site[0] / "agents" / "%3Dshop", tmp_path / "agents" / "%3Dshop")
    shutil.copy(site[0] / "network.toml", tmp_path)
    own = cli("schedule", tmp_path, "--json", "--csv", tmp_path / "own.csv").json
    assert [row["net_export"] for row in own["periods"]] == pytest.approx([-0.008, 0.008], abs=1e-8)
    # Alone it has nothing to charge from, so it would keep its level and gain nothing.
    assert (own["earnings"], own["cost_alone"], own["saving"]) == pytest.approx((0.2, 0, 0.2), abs=1e-6)
    with (tmp_path / "own.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["owner"], last["time"], float(last["store (MW)"])) == (
        "'=shop",
        "2026-06-01T12:00",
        pytest.approx(0.008),
    )
    shown = cli("schedule", tmp_path, "--csv", tmp_path / "own.csv").out
    cli("report", tmp_path, "--view=owner")
    for text in (shown, (tmp_path / "report-owner.html").read_text()):
        assert all(words in text for words in ("store level (kWh)", "-8.000", "You earn 0.20 $", "you save 0.20 $"))
    assert "cannot meet your demand alone" in cli("schedule", site[0], "--id=home").out
    cli("schedule", site[0], "--id=home", "--csv", site[0].parent / "day.csv", status=2)


def test_frames_in_and_records_out():
    units = pd.DataFrame(
        {"c1": [20, 50, None], "pmax (kW)": [10, 30, None], "demand (kW)": [0, 0, "load"]},
        pd.Index(list("abc"), name="id"),
    )
    profiles = pd.DataFrame({"load": [5.0, 25.0]}, pd.date_range("2026-01-01", periods=2, freq="30min", tz="UTC"))
    system = dmac.System.from_file(units, profiles=profiles)
    run = system.run()
    outputs = pd.DataFrame(run.by_unit).pivot(index="time", columns="owner", values="output")
    assert outputs.loc["2026-01-01T00:30+00:00"].tolist() == pytest.approx([0.010, 0.015])
    assert pd.DataFrame(run.by_period).groupby("period")["net_export"].sum().tolist() == pytest.approx([0, 0], abs=1e-9)
    assert pd.DataFrame(run.by_owner).set_index("owner").loc["a", "saving"] == pytest.approx(0.5 * 0.010 * 30)
    assert max(len(repr(each)) for each in (system, run, run.reference, system.simulate(2))) < 90


def at_a_limit(tmp_path, **extra):
    agents = [
        {"id": "diesel", "demand": 0.0, "generator": [{"c1": 250.0, "pmax": 4.0} | extra]},
        {"id": "pv", "demand": 0.0, "renewable": [{"available": [0.0, 6.0]}]},
        {"id": "town", "demand": [4.0, 5.0]},
    ]
    system = saved(system_of(agents, 2), tmp_path)
    edit(system / "network.toml", "price_max = 300.0", "price_max = 5000.0")
    return system


@MODES
def test_the_price_is_the_lowest_valid_one(tmp_path, mode):
    summary = run_and_verify(at_a_limit(tmp_path), "--privacy", mode)
    assert summary["price"] == pytest.approx([250, 0], abs=1e-5)
    assert summary["reference"]["price"] == pytest.approx([250, 0], abs=1e-5)
    assert summary["warnings"] == []


@MODES
@pytest.mark.slow
def test_with_linked_periods_the_result_says_that_the_price_is_not_unique(tmp_path, mode):
    system = at_a_limit(tmp_path, ramp=10.0)
    assert "the price is not unique in period 1:" in cli("run", system, "--privacy", mode).out
    assert "not unique in period 1:" in cli("schedule", system, "--id=town").out
    edit(system / "agents" / "town" / "agent.toml", "4.0", "3.5")
    assert run_and_verify(system, "--privacy", mode)["warnings"] == []


@MODES
@pytest.mark.slow
def test_a_battery_burns_no_energy_where_curtailing_costs_the_same(tmp_path, mode):
    agents = [
        {"id": "grid", "demand": [3.0, 3.0, 5.0], "generator": [{"c1": 100.0, "pmax": 20.0}]},
        {"id": "roof", "demand": 0.0, "renewable": [{"available": [12.0, 12.0, 0.0]}]},
        {"id": "store", "demand": 0.0, "battery": [{"power": 2.0, "energy": 2.0, "efficiency": 0.9}]},
    ]
    system = saved(system_of(agents, 3), tmp_path)
    summary = run_and_verify(system, "--privacy", mode)
    assert summary["cost"] == pytest.approx(320)
    assert not any("at once" in warning for warning in summary["warnings"])
    (unit,) = units_of(system, "store")
    flows = np.array(unit["output"])
    assert unit["level"] == pytest.approx(np.cumsum(np.where(flows > 0, -flows / 0.9, -flows * 0.9)), abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "end"), [({"end": "free"}, 1), ({"end_value": 40.0}, 4), ({"end_value": 5.0}, 1), ({}, 2)]
)
@pytest.mark.slow
def test_a_batterys_end_level(tmp_path, keys, end):
    battery = {"power": 5.0, "energy": 4.0, "start": 2.0, "min_level": 1.0, "efficiency": 0.9} | keys
    agents = [{"id": "a", "demand": 9.0, "grid": [{"buy": [20.0, 30.0], "import_max": 50.0}], "battery": [battery]}]
    system = saved(system_of(agents, 2), tmp_path)
    assert run_and_verify(system, "--privacy=none")["verified"]
    assert units_of(system, "a")[1]["level"][-1] == pytest.approx(end, abs=1e-6)


@pytest.mark.slow
def test_keygen_keeps_the_periods_and_an_agent_refuses_others(tmp_path):
    (tmp_path / "units.csv").write_text(SITE)
    (tmp_path / "day.csv").write_text(DAY)
    system, source = tmp_path / "s", ("--from", tmp_path / "units.csv", "--profiles", tmp_path / "day.csv")
    for port, name in enumerate(("farm", "home"), 1):
        cli("keygen", system, "--id", name, "--address", f"localhost:{port}", *source)
    cli("keygen", system, "--coordinator", "--address=localhost:9")
    assemble = ("network", "assemble", system, *system.glob("agents/*/card.toml"), "--price-max=200", "--range-max=1")
    assert "0.25 by home's card, 1 by --period-hours" in cli(*assemble, "--period-hours=1", status=2).err.replace(
        "farm", "home"
    )
    cli(*assemble)
    network = tomllib.loads((system / "network.toml").read_text())
    assert (network["periods"], network["period_hours"], len(network["times"])) == (2, 0.25, 2)
    cli("check", system, "--id=farm", "--offline")
    for old, new, message in (
        ("06-01T11", "06-02T11", "first_time is"),
        ("period_hours = 0.25", "", "0.25 here and 1 in"),
    ):
        edit(system / "network.toml", old, new)
        assert message in cli("agent", system, "--id=farm", status=2).err


def test_ramps_are_named_as_a_cause_of_infeasibility(tmp_path):
    agents = [{"id": "a", "demand": [50.0, 50.0, 90.0], "generator": [{"c1": 20.0, "pmax": 200.0, "ramp": 10.0}]}]
    assert "Ramp limits" in cli("run", saved(system_of(agents, 3), tmp_path), "--privacy=none", status=3).err


@needs_cases
@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_awkward_inputs_give_the_right_cost_or_a_question(name, tmp_path):
    case = EXPECTED[name]
    arguments = ("init", tmp_path / "s", "--from", *case["args"])
    if case["may_refuse"]:
        cli(*arguments, cwd=INPUTS, status=2)
    else:
        cli(*arguments, cwd=INPUTS)
        assert run_and_verify(tmp_path / "s", "--privacy=none")["cost"] == pytest.approx(case["cost"], rel=5e-6)


def test_the_reference_survives_a_huge_unit_that_sheds_load():
    rng = np.random.default_rng(0)
    engine = {"c2": 5e-5, "c1": 7.0, "pmax": 8000.0, "ramp": 2000.0}
    agents = [{"id": name, "demand": rng.uniform(5000, 7000, 48).tolist(), "generator": [engine]} for name in "abc"]
    agents[0]["generator"] = [engine, {"c1": 3000.0, "pmax": 1e6}]
    agents[2]["battery"] = [{"power": 2000.0, "energy": 6000.0, "efficiency": 0.9, "start": 3000.0, "wear": 0.1}]
    result = simulate(system_of(agents, 48, privacy="exact"), 1, 0)
    assert result.cost[0] == pytest.approx(result.reference.cost, rel=1e-7)


def test_a_system_in_kilowatts_and_euros_is_shown_in_those(tmp_path):
    (tmp_path / "u.csv").write_text(
        "id,kind,c1 (EUR/kWh),pmax (kW),demand (kW)\na,diesel,0.3,40,use\nb,diesel,0.4,40,9\nc,load,,,5\n"
    )
    (tmp_path / "p.csv").write_text("time,use\n2026-01-05 10:00Z,10\n2026-01-05 11:00Z,30\n2026-01-05 12:00Z,90\n")
    system, tables = tmp_path / "s", ("--from", tmp_path / "u.csv", "--profiles", tmp_path / "p.csv")
    said = [cli("init", system, *tables, "--horizon=1", "--privacy=exact"), cli("run", system)]
    said += [cli("verify", system), cli("schedule", system, "--id=a")]
    assert cli("verify", system, "--json").json["price"] == pytest.approx([300])
    said += [cli("serve", system, "--fast", "--slots=3"), cli("schedule", system, "--id=a")]
    cli("report", system, "--id=a")
    text = "".join(each.out + each.err for each in said).replace("to the MW and MWh of the stored files", "")
    for words in (
        "Price 0.300000 EUR/kWh",
        "cost       7.20000 EUR",
        "at 0.4000 EUR/kWh",
        "by 24 kW",
        "price (EUR/kWh)",
    ):
        assert words in text
    assert [word for word in ("MW", "$", "ε") if word in text] == []
    assert "EUR/kWh" in (system / "report-owner.html").read_text()
