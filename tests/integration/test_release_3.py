"""What release 3 stored still opens whole, and a community that it served and settled can go on.

Release 3 (bae055f) wrote tests/data/release-3.json and tests/data/release-3-street. Never regenerate them.
The street is its example with four homes and a horizon of 4. It served three slots with --fast, and settled them.
"""

import json

import pytest

from harness.settlement_month import statements
from support import DATA, assert_same, cli, edit, on_free_ports, plans_of, statuses_of, stored

SHOWN = json.loads((DATA / "release-3.json").read_text())["shown"]
STORED = DATA / "release-3-street"
OWNERS = ["home01", "home02", "home03", "home04", "mains"]
START = "--start=2026-03-24T15:00Z"
SETTLED_SPAN = (START, "--slots=3")


@pytest.fixture
def street(tmp_path):
    return on_free_ports(stored("release-3-street", tmp_path))


def payments(system):
    return {name: statement["payment"] for name, statement in statements(system).items()}


def trades_of(system, name):
    lines = (system / "agents" / name / "trades.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines if line]


@pytest.mark.parametrize("command", SHOWN)
def test_a_command_shows_what_release_3_showed(command, street):
    verb, _, *flags = command.split()
    shown = cli(verb, street, *flags, "--json").json
    expected = dict(SHOWN[command])
    if verb == "schedule" and "--id=home" in command:
        # Release 3 left a home's own tariff out of its plan alone, so these two have another meaning.
        del expected["cost_alone"], expected["saving"]
        assert shown["saving"] == pytest.approx(shown["cost_alone"] - expected["bill"])
    assert_same(shown, expected, command)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--view=trusted", "--view=operator --slots=3", "--id=home01", "--id=mains"])
def test_each_view_of_the_report_opens(flags, street, tmp_path):
    cli("report", street, *flags.split(), "--out", tmp_path / "page.html")
    assert "<h1>3 slots" in (tmp_path / "page.html").read_text()


def test_the_service_goes_on_from_release_3s_plans_and_trades(street):
    cli("serve", street, "--fast", START, "--slots=5")
    for name in OWNERS:
        assert statuses_of(street, name) == ["agreed"] * 5
        assert plans_of(street, name)[:3] == plans_of(STORED, name)
        trades = trades_of(street, name)
        assert len(trades) == 5
        assert trades[:3] == trades_of(STORED, name)

    last_stored, first_new = plans_of(street, "home01")[2:4]
    (battery,) = (unit for unit in last_stored["units"] if unit["kind"] == "battery")
    assert first_new["inputs"]["battery"][0]["start"] == pytest.approx(battery["level"][0])
    assert cli("verify", street, "--json").json["agreed"] == 5


def test_release_3s_history_of_readings_gives_a_forecast(street):
    (street / "agents/home04/profiles.csv").unlink()
    (street / "agents/home04/measured.csv").unlink()
    cli("serve", street, "--fast", START, "--slots=4")
    plan = plans_of(street, "home04")[3]
    assert plan["status"] == "agreed"
    assert all(0.0003 <= demand <= 0.0008 for demand in plan["inputs"]["demand"])  # The range of its readings.


def test_an_absent_owner_is_counted_at_the_position_that_release_3_stored(street, tmp_path):
    last_agreed = plans_of(street, "home03")[2]
    (street / "agents/home03").rename(tmp_path / "away")
    cli("serve", street, "--fast", START, "--slots=4", "--patience=5")
    plans = [plans_of(street, name)[3] for name in OWNERS if name != "home03"]
    assert [plan["status"] for plan in plans] == ["agreed"] * 4
    assert sum(plan["net"][0] for plan in plans) == pytest.approx(-last_agreed["net"][1], abs=1e-6)


def test_the_same_span_settles_again_to_the_same_payments_without_consent(street):
    cli("settle", street, *SETTLED_SPAN)
    assert len(list(street.glob("agents/*/statements/*.json*.old"))) == 4
    assert payments(street) == payments(STORED)
    for name, old in statements(STORED).items():
        del old["saving"]  # Release 3 recorded no plan alone, which a saving needs.
        del old["warnings"]
        assert_same(statements(street)[name], old, name)


def test_a_reading_that_changed_since_release_3_settled_needs_consent(street):
    edit(street / "agents/home02/metered.csv", "5.044", "2.044")
    assert "every owner adds --again" in cli("settle", street, *SETTLED_SPAN, status=7).err
    assert statements(street) == statements(STORED)

    cli("settle", street, *SETTLED_SPAN, "--again")
    assert statements(street)["home02"]["is_correction"]
    assert payments(street)["home02"] > payments(STORED)["home02"]
    assert sum(round(100 * payment) for payment in payments(street).values()) == 0
