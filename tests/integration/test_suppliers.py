"""From a table to the statements, as real processes: with own suppliers, and behind one connection."""

import csv
import json
import re

import numpy as np
import pytest

from dmac_agent.devices.page import render
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of, parse_instant
from harness import connection_month, supplier_week
from harness.settlement_month import statements
from harness.supplier_week import write_meter
from serving import away
from support import cli, edit, plans_of, run_and_verify, running, statuses_of

UNITS = """id,kind,demand (kW),pmax (kW),energy (kWh),c1 (EUR/kWh),buy (EUR/kWh),sell (EUR/kWh)
roof,solar,1,sun,,,,
roof,supplier,,,,,0.30,0.05
store,battery,evening,4,4,0.01,,
store,supplier,,,,,0.32,0.06
cheap,supplier,2,,,,0.10,0.02
dear,supplier,evening,,,,market,0.04
fifth,supplier,1,,,,0.28,0.04
"""
START, HOUR = "2026-01-05T00:00Z", 3_600_000
PROFILES = "time,sun,evening,market\n" + "".join(
    f"2026-01-05T0{hour}:00Z,{sun},{evening},{market}\n"
    for hour, (sun, evening, market) in enumerate(2 * [(14, 0, 0.3), (4, 1, 0.35), (0, 4, 0.4), (0, 1, 0.3)])
)
NAMES = ["roof", "store", "cheap", "dear", "fifth"]


def made(folder, *flags, units=UNITS):
    (folder / "units.csv").write_text(units)
    (folder / "profiles.csv").write_text(PROFILES)
    tables = "--from", folder / "units.csv", "--profiles", folder / "profiles.csv"
    cli("init", folder / "s", *tables, "--topology=complete", *flags)
    return folder / "s"


def meter_as_planned(system, names=NAMES):
    for name in names:
        plans = plans_of(system, name)
        nets = 1000 * np.array([plan["net"][0] for plan in plans])
        write_meter(system / "agents" / name, parse_instant(plans[0]["slot"]), HOUR, nets)


def rows_of(system, name):
    (path,) = (system / "agents" / name / "statements").glob("*.csv")
    rows = csv.DictReader(path.read_text().splitlines())
    return [{title.split(" (")[0]: float(cell) for title, cell in list(row.items())[2:]} for row in rows]


def recomputed(row):
    """A slot's earnings, by the rule that the manual gives."""
    shared = min(row["community import"], row["community export"])
    taken = row["import"] * shared / (row["community import"] or 1)
    given = row["export"] * shared / (row["community export"] or 1)
    margins = taken * (row["buy"] - row["fee"] - row["price"]), given * (row["price"] - row["sell"])
    gain = sum(row["kept"] * max(each, 0) + (1 - row["covered"]) * min(each, 0) for each in margins)
    return gain + given * row["sell"] - taken * (row["buy"] - row["fee"])


def table_row(page, name):
    """The first one that begins with this name."""
    cells = re.search(rf"<td>{name}</td>(.*?)</tr>", page)[1]
    return [float(each) for each in re.findall(r"<td>(.*?)</td>", cells)]


def test_a_run_is_verified_and_one_saving_stands_in_the_schedule_the_reports_and_the_statement(tmp_path):
    system = made(tmp_path)
    summary = run_and_verify(system, "--fee=60")
    assert (summary["settlement"], summary["epsilon"], summary["warnings"]) == ("suppliers", None, [])
    schedules = {name: cli("schedule", system, f"--id={name}", "--json").json for name in NAMES}
    assert sum(each["bill"] for each in schedules.values()) == pytest.approx(summary["cost"])
    assert [row["net_export"] for row in schedules["roof"]["periods"]][:3] == pytest.approx([0.013, 0.003, -0.001])
    assert min(each["saving"] for each in schedules.values()) > -1e-6

    cli("report", system)
    cli("report", system, "--id=store")
    trusted, own = ((system / f"report-{view}.html").read_text() for view in ("trusted", "owner"))
    store = schedules["store"]
    assert table_row(trusted, "store")[2:] == pytest.approx([store["bill"], store["saving"]], abs=0.006)
    assert f"so you save {store['saving']:.2f} EUR" in own
    no_community, sharing_alone, together, saving = table_row(trusted, "in all")
    assert no_community > sharing_alone > together
    assert saving == pytest.approx(sum(each["saving"] for each in schedules.values()), abs=0.006)

    for name, schedule in schedules.items():
        nets = 1000 * np.array([row["net_export"] for row in schedule["periods"]])
        write_meter(system / "agents" / name, parse_instant(START), HOUR, nets)
    assert "planned with another fee" in cli("settle", system, f"--start={START}", "--slots=8").err
    assert (
        "every owner adds --again" in cli("settle", system, f"--start={START}", "--slots=8", "--fee=60", status=7).err
    )
    cli("settle", system, f"--start={START}", "--slots=8", "--fee=60", "--again")
    found = statements(system)
    assert sum(round(100 * each["payment"]) for each in found.values()) == 0
    for name, statement in found.items():
        assert statement["saving"] == pytest.approx(schedules[name]["saving"], abs=1e-4)
        assert sum(map(recomputed, rows_of(system, name))) == pytest.approx(statement["earnings"], abs=1e-7)
    assert found["cheap"]["shared_import"] > 0.002
    assert found["cheap"]["saving"] == pytest.approx(0, abs=1e-9)  # The floor holds it at its own tariff.


@pytest.mark.parametrize(
    ("forge", "said"),
    [
        (lambda result: result["alone"][0].update(cost=9.0), "the plan alone of store is not its cheapest"),
        (lambda result: result.update(cost=result["cost"] + 0.01), "at the planning prices the cost is"),
        (lambda result: result["stakes"][0].__setitem__(1, 9.0), "the bill of store does not follow from the plans"),
        (lambda result: result["units"][0]["supply"].__setitem__(0, 0.5), "the meter of store do not meet its demand"),
    ],
)
@pytest.mark.slow
def test_verify_refuses_a_forged_result(tmp_path, forge, said):
    system = made(tmp_path, "--fee=60")
    cli("run", system)
    path = system / "agents/store/result.json"
    result = json.loads(path.read_text())
    forge(result)
    path.write_text(json.dumps(result))
    assert said in cli("verify", system, status=10).err


def test_one_who_is_away_plans_on_its_own_tariff_and_its_page_and_statement_agree(tmp_path):
    system = made(tmp_path, "--fee=60", "--horizon=4")
    served = cli("serve", system, "--fast", "--slots=6", "--json", env=away(tmp_path, {"roof": [4], "store": [2]})).json
    assert (served["agreed"], served["balanced"]) == (6, 6)
    assert statuses_of(system, "roof") == ["agreed"] * 4 + ["alone", "agreed"]
    assert plans_of(system, "roof")[4]["net"][0] == pytest.approx(0.013)
    others = plans_of(system, "store")[4]
    assert (others["standing_in"], others["net"][0]) == (["roof"], pytest.approx(-0.004, abs=1e-6))
    assert cli("verify", system, "--json").json["verified"]

    meter_as_planned(system)
    cli("settle", system, f"--start={START}", "--slots=2")
    for name, statement in statements(system).items():
        saving = cli("schedule", system, f"--id={name}", f"--start={START}", "--slots=2", "--json").json["saving"]
        assert statement["saving"] == pytest.approx(saving, abs=1e-5)
    saving = cli("schedule", system, "--id=store", "--json").json["saving"]
    page = render(system / "agents/store", load_network(system), None)
    assert re.search(rf"Saved today\S*<b>{saving:.2f} EUR", page)


def test_a_community_that_never_agreed_gets_its_price_from_the_tariffs_and_needs_them_all(tmp_path):
    """At noon the importers' mean is 0.2 less the fee, and the roof's rate 0.05."""
    system = made(tmp_path, "--fee=60", "--horizon=4")
    for name, net in zip(NAMES, [2.0, 0.0, -1.0, -1.0, 0.0], strict=True):
        write_meter(system / "agents" / name, parse_instant(START), HOUR, np.full(9, net))
    assert "had no agreed price" in cli("settle", system, f"--start={START}", "--slots=1").err
    assert rows_of(system, "roof")[0]["price"] == pytest.approx((0.2 - 0.06 + 0.05) / 2)
    done = cli("settle", system, f"--start={START}", "--slots=9", status=2)
    assert "dear/profiles.csv: there is no buy of supplier #1 for 2026-01-05T08:00:00Z" in done.err


MOVES_THE_PRICE = """
from dmac_agent.settlement.member import SettlingOwner
def part(self, *given, real=SettlingOwner._part_of_price):
    return real(self, *given) + 30 * (self._records.spec.id == "fifth")
SettlingOwner._part_of_price = part
"""


def test_a_liar_who_moves_the_price_gets_no_second_total_of_the_gains(tmp_path):
    """The total loss bends at each member's tariff, so the totals at some twenty prices would show them all."""
    system, span = made(tmp_path, "--fee=60"), (f"--start={START}", "--slots=1")
    for name, net in zip(NAMES, [2.0, 0.0, -1.0, -1.0, 0.0], strict=True):
        write_meter(system / "agents" / name, parse_instant(START), HOUR, np.full(1, net))
    cli("settle", system, *span)
    cli("settle", system, *span)
    done = cli("settle", system, *span, status=7, env=running(tmp_path, MOVES_THE_PRICE))
    assert "at other prices or with other totals" in done.err
    assert len(list(system.glob("agents/*/settled/gains/*"))) == len(NAMES)


def test_each_slot_is_settled_among_its_own_members(tmp_path):
    system = made(tmp_path, "--fee=60", "--horizon=4")
    cli("serve", system, "--fast", "--slots=2")
    cli("network", "remove", system, "fifth")
    cli("serve", system, "--fast", "--slots=5")
    meter_as_planned(system)
    span = f"--start={START}", "--slots=5"
    assert "--start 2026-01-05T02:00:00Z --slots 3 " in cli("settle", system, "--id=roof", *span, status=2).err

    (system / "coordinator/memberships").rename(tmp_path / "kept")
    said = "fifth was a member in 2026-01-05T00:00:00Z, and this settlement leaves it out"
    assert said in cli("settle", system, *span, status=2).err
    for name in NAMES:
        (system / "agents" / name / "memberships").rename(tmp_path / name)
    assert said in cli("settle", system, *span, status=2).err  # As after release 3, from the plans.
    assert list(system.glob("agents/*/settled")) == []

    (tmp_path / "kept").rename(system / "coordinator/memberships")
    parts = cli("settle", system, *span, "--json").json["parts"]
    assert [(part["slots"], len(part["owners"])) for part in parts] == [(2, 5), (3, 4)]
    for name, count in (("20260105T000000Z-2", 5), ("20260105T020000Z-3", 4)):
        cents = [
            round(100 * json.loads(x.read_text())["payment"]) for x in system.glob(f"agents/*/statements/{name}.json")
        ]
        assert (len(cents), sum(cents)) == (count, 0) and any(cents)


@pytest.mark.slow
def test_slots_that_were_settled_without_a_member_can_be_corrected_with_it(tmp_path):
    system = made(tmp_path)
    whole = (system / "network.toml").read_text()
    for name, net in zip(NAMES, [3.0, 0.0, -1.0, -1.0, -1.0], strict=True):
        write_meter(system / "agents" / name, parse_instant(START), HOUR, np.array([net]))
    span = f"--start={START}", "--slots=1", "--price=90"
    cli("network", "remove", system, "fifth")
    cli("settle", system, *span)
    (system / "network.toml").write_text(whole)
    assert "every owner adds --again" in cli("settle", system, *span, status=7).err
    cli("settle", system, *span, "--again")
    assert statements(system)["fifth"]["payment"] == -0.09


def test_an_owner_whose_contract_does_not_fit_the_network_is_told_the_cure(tmp_path):
    system = made(tmp_path)
    edit(system / "network.toml", 'settlement = "suppliers"\n', "")
    assert "--settlement suppliers" in cli("check", system, "--id=roof", "--offline", status=2).err
    assert "WEAKER PRIVACY: for the bills" in cli("network", "set", system, "--settlement=suppliers").out
    edit(system / "agents/fifth/agent.toml", "[[supplier]]", "[[grid]]\nimport_max = 1.0")
    assert "add a [[supplier]]" in cli("check", system, "--id=fifth", "--offline", status=2).err


BEHIND_ONE = """id,kind,demand (kW),pmax (kW),energy (kWh),buy (EUR/kWh),sell (EUR/kWh),\
import (kW),export (kW),peak (EUR/kW)
roof,load,1,,,0.36,0.05,,,
roof,solar,,sun,,,,,,
store,load,evening,,,0.36,0.05,,,
store,battery,,4,4,,,,,
plain,load,2,,,0.36,0.05,,,
mains,grid,,,,market,0.05,30,30,0.5
"""


def test_behind_one_connection_the_holder_gets_its_bill_and_the_homes_savings_are_the_whole(tmp_path):
    system, homes = (
        made(tmp_path, "--settlement=connection", "--horizon=4", units=BEHIND_ONE),
        ["roof", "store", "plain"],
    )
    cli("serve", system, "--fast", "--slots=6")
    meter_as_planned(system, homes)
    cli("settle", system, f"--start={START}", "--slots=6")
    drawn = 1000 * np.array([plan["net"][0] for plan in plans_of(system, "mains")])
    bill = drawn.clip(0) @ [0.3, 0.35, 0.4, 0.3, 0.3, 0.35] + 0.05 * drawn.clip(None, 0).sum() + 0.5 * drawn.max()
    found = statements(system)
    assert found["mains"]["payment"] == round(bill, 2) > 0
    assert sum(round(100 * each["payment"]) for each in found.values()) == 0
    savings = {name: cli("schedule", system, f"--id={name}", "--json").json["saving"] for name in found}
    assert savings == pytest.approx({name: found[name]["saving"] for name in homes} | {"mains": 0}, abs=0.005)

    write_meter(system / "agents/mains", parse_instant(START), HOUR, drawn)
    assert "swap the two titles" in cli("settle", system, f"--start={START}", "--slots=6", "--again", status=2).err
    write_meter(system / "agents/mains", parse_instant(START), HOUR, -drawn - 0.1)  # Its own meter shows losses too.
    cli("settle", system, f"--start={START}", "--slots=6", status=7)
    cli("settle", system, f"--start={START}", "--slots=6", "--again")
    assert statements(system)["mains"]["peak_charge"] == pytest.approx(0.5 * (drawn.max() + 0.1))
    assert "leave the option out" in cli("settle", system, f"--start={START}", "--slots=6", "--fee=9", status=2).err


@pytest.mark.slow
def test_statements_from_meters_that_miss_the_plans_have_each_members_true_gain(tmp_path):
    rng = np.random.default_rng(0)
    rows = [
        f"{label_of(parse_instant(START) + 6 * HOUR * slot)},{sun * rng.uniform(0.4, 1):.2f},"
        f"{use * rng.uniform(0.5, 1):.2f},0.35"
        for slot, (sun, use) in enumerate(4 * [(0, 0.2), (5, 0.3), (9, 0.3), (0, 1)])
    ]
    (tmp_path / "units.csv").write_text(UNITS)
    (tmp_path / "profiles.csv").write_text("\n".join(["time,sun,evening,market", *rows]))
    cli(
        "init",
        tmp_path / "truth",
        "--from",
        tmp_path / "units.csv",
        "--profiles",
        tmp_path / "profiles.csv",
        "--fee=60",
    )
    found = supplier_week.play(tmp_path / "s", tmp_path / "truth")
    assert sorted(each["agreed"] for each in found.values()) == [12, 12, 16, 16, 16]
    for each in found.values():
        assert each["statement's bill"] == pytest.approx(each["paid"], abs=1e-3)
        assert each["statement's saving"] == pytest.approx(each["true gain"], abs=0.01)
    assert abs(found["roof"]["saving by plans"] - found["roof"]["true gain"]) > 0.05


@pytest.mark.slow
def test_the_streets_holder_is_paid_its_suppliers_bill_across_the_turn_of_a_month(tmp_path):
    found = connection_month.play(tmp_path / "s", slots=8, homes=4, first="2026-03-31T18:00Z")
    assert found["payment"] == round(found["supplier's bill"], 2)
    assert (found["months"], found["all payments"]) == (2, 0)
