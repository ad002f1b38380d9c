"""What release 2 stored still opens whole, and says what it said then.

Release 2 (d89957c) wrote tests/data/release-2.json and each tests/data/release-2-* folder. Never regenerate them.
"""

import json
import os

import pytest

from support import DATA, assert_same, cli, on_free_ports, plans_of, statuses_of, stored

SHOWN = json.loads((DATA / "release-2.json").read_text())["shown"]


@pytest.mark.parametrize("command", SHOWN)
def test_a_command_shows_what_release_2_showed(command, tmp_path):
    verb, name, *flags = command.split()
    assert_same(cli(verb, stored(name, tmp_path), *flags, "--json").json, SHOWN[command], command)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "owner", "word"), [("service", "farm", "4 slots"), ("lines", "bus3", "Run ")])
def test_each_view_of_the_report_opens(name, owner, word, tmp_path):
    system = stored(f"release-2-{name}", tmp_path)
    for flags in (["--view=trusted"], ["--id", owner], ["--view=operator", *["--slots=4"] * (name == "service")]):
        cli("report", system, *flags, "--out", tmp_path / "page.html")
        assert f"<h1>{word}" in (tmp_path / "page.html").read_text()


def test_the_service_goes_on_from_release_2s_plans_and_ledger(tmp_path):
    system = on_free_ports(stored("release-2-service", tmp_path))
    cli("serve", system, "--fast", "--slots=6")
    assert statuses_of(system, "farm") == ["agreed"] * 6
    before, after = plans_of(system, "farm")[3:5]
    assert after["inputs"]["battery"][0]["start"] == pytest.approx(before["units"][1]["level"][0])
    assert cli("ledger", system, "--id=farm", "--json").json["epsilon"] == 1 + 6


@pytest.mark.slow
def test_the_latest_of_a_run_and_the_service_is_shown_whatever_the_files_dates(tmp_path):
    system = on_free_ports(stored("release-2-service", tmp_path))

    def shown(newest):
        for path in system.rglob("*"):
            os.utime(path, (2e9, 2e9) if newest in path.name or "slots" in path.parts[-2:] else (1e9, 1e9))
        cli("report", system, "--view=operator", "--out", tmp_path / "page.html")
        return cli("verify", system, "--json").json["status"], "<h1>Run " in (tmp_path / "page.html").read_text()

    assert shown("result")[0] == "served"
    cli("run", system)
    assert shown("plan") == ("converged", True)
    cli("serve", system, "--fast", "--slots=5")
    assert shown("result") == ("served", False)
