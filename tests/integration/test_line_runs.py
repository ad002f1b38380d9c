"""Feeders and grids as real processes."""

import json
import tomllib

import numpy as np
import pytest

from dmac.systems.examples import microgrids
from dmac_agent.privacy.ledger import read_ledger
from dmac_protocol.network import load_network
from support import CASES, cli, edit, needs_cases, run_and_verify, saved, system_of

EXPECTED = json.loads((CASES / "expected_lines.json").read_text()) if CASES.exists() else {"absent": None}
TRIANGLE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0; 2 2 0 0 0; 3 1 90 0 0; 4 2 0 0 0];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 200 0; 4 0 0 0 0 1 100 1 10 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 99 0 0 0 0 1; 1 3 0 0.1 0 50 0 0 0 0 1; 3 4 0 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0; 2 0 0 2 90 0];
"""


@needs_cases
@pytest.mark.parametrize("case", EXPECTED)
@pytest.mark.slow
def test_published_cases_reach_their_optimal_power_flow(case, tmp_path):
    expected = EXPECTED[case]
    cli("init", tmp_path / "s", "--from", CASES / case, "--agents", 8, "--lines", "critical")
    summary = run_and_verify(tmp_path / "s", "--privacy=exact")
    prices = np.array(list(summary["bus_prices"].values()))
    assert summary["cost"] == pytest.approx(expected["cost"], rel=1e-6)
    assert (prices.min(), prices.max()) == pytest.approx((expected["price_min"], expected["price_max"]), abs=0.01)
    assert summary["overloaded"] == []
    assert summary["totals"] <= 300


def triangle(tmp_path, *flags, text=TRIANGLE):
    (tmp_path / "case.m").write_text(text)
    cli("init", tmp_path / "s", "--from", tmp_path / "case.m", *flags)
    return tmp_path / "s"


def test_lines_that_do_not_bind_still_rule_out_noise_by_default(tmp_path):
    system = triangle(tmp_path, "--lines=critical", text=TRIANGLE.replace("0.1 0 50", "0.1 0 500"))
    network = load_network(system)
    assert (network.grid.watched, network.privacy.mode) == ([], "exact")


def test_a_branch_with_no_reactance_is_named(tmp_path):
    (tmp_path / "case.m").write_text(TRIANGLE.replace("2 3 0 0.1", "2 3 0 0"))
    done = cli("init", tmp_path / "s", "--from", tmp_path / "case.m", "--lines=all", status=2)
    assert "row 2 of mpc.branch has BR_X = 0" in done.err


@pytest.mark.slow
def test_an_overload_is_a_warning_until_lines_are_watched_and_a_fault_after(tmp_path):
    system = triangle(tmp_path, "--privacy=exact")
    summary = run_and_verify(system)
    assert summary["overloaded"] == [
        {
            "line": "3",
            "from": 1,
            "to": 3,
            "period": 1,
            "flow": pytest.approx(60),
            "loading": pytest.approx(1.2),
            "watched": False,
        }
    ]
    assert "overloads line 3 (bus 1 to 3) to 120.0%; to watch lines, use" in summary["warnings"][0]

    edit(system / "network.toml", "[grid]", "[grid]\nwatched = [2]")
    cli("run", system)
    assert "overloads line 3" in cli("verify", system, status=10).err

    cli("network", "refresh", system, "--lines=critical")
    summary = run_and_verify(system)
    assert summary["bus_prices"] == {
        bus: pytest.approx([price], abs=1e-5) for bus, price in zip("1234", (10, 30, 50, 50), strict=True)
    }
    assert (summary["flows"]["3"], summary["price"]) == (pytest.approx([50]), pytest.approx([10], abs=1e-5))
    assert (summary["congestion_rent"], summary["epsilon"]) == (pytest.approx(3000), None)
    # bus1 sells 60 MW at 10, and owns the load at bus 3, for which it pays 50.
    own = cli("schedule", system, "--id=bus1", "--json").json
    assert (own["earnings"], set(own["bus_prices"])) == (pytest.approx(600 - 4500), {"1", "3"})
    assert own["saving"] is None
    cli("report", system)
    assert "The congestion rent is 3,000.00 $" in (system / "report-trusted.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0.1 0 99", "0.1 0 20", ["line 2 (bus 2 to 3)"]),
        ("0.1 0 99", "0.1 0 28", ["line 2 (bus 2 to 3)", "line 3 (bus 1 to 3)"]),  # Either alone could be met.
        ("4 2 0 0 0]", "4 2 0 0 0; 5 1 7 0 0]", ["the balance of bus 5's island"]),
    ],
)
@pytest.mark.slow
def test_limits_that_cannot_be_met_are_named(tmp_path, old, new, named):
    system = triangle(tmp_path, "--lines=all", text=TRIANGLE.replace(old, new))
    summary = cli("run", system, "--json", status=3).json
    assert summary["status"] == "infeasible"
    assert all(name in summary["message"] for name in named)


@pytest.mark.slow
def test_a_day_with_batteries_behind_a_congested_feeder(tmp_path):
    system = tmp_path / "s"
    assert "Limit 'north feeder'" in cli("init", system, "--example=feeder", "--agents=7").out
    summary = run_and_verify(system)
    assert (min(summary["flows"]["north feeder"]), max(summary["flows"]["north feeder"])) == pytest.approx((-15, 24))
    inside, outside = (np.array(summary["bus_prices"][name]) for name in ("mg01", "mg02"))
    assert (inside < outside - 0.5).any()
    assert outside == pytest.approx(summary["reference"]["price"], abs=1e-4)
    assert summary["congestion_rent"] == pytest.approx((outside - inside) @ summary["flows"]["north feeder"])
    cli("report", system)
    assert "north feeder" in (system / "report-trusted.html").read_text()


@pytest.mark.slow
def test_assemble_takes_limits_and_the_dry_run_says_who_shows(tmp_path):
    system = tmp_path / "s"
    for port, name in enumerate("abcde", 1):
        cli("keygen", system, "--id", name, "--address", f"localhost:{port}")
    cli("keygen", system, "--coordinator", "--address=localhost:9")
    (tmp_path / "limits.csv").write_text("name,owners,rating\nnorth,a b c,5\nspur,a,2\n")
    cards = system.glob("agents/*/card.toml")
    cli("network", "assemble", system, *cards, "--price-max=9", "--range-max=9", "--limits", tmp_path / "limits.csv")
    seen = cli("run", system, "--dry-run", "--json").json
    assert (seen["privacy"], seen["crowds"], seen["given_away"]) == ("exact", [["a"], ["b", "c"], ["d", "e"]], ["a"])
    assert "give away the net position of: a." in cli("run", system, "--dry-run").out
    edit(system / "agents" / "b" / "agent.toml", "demand =", "crowd = 3\ndemand =")
    assert "only 2 owner(s) have this one's line factors" in cli("check", system, "--id=b", "--offline", status=7).err
    cli("network", "remove", system, "a")
    assert [limit["owners"] for limit in tomllib.loads((system / "network.toml").read_text())["limit"]] == [["b", "c"]]


def test_an_owners_own_connection_limit_stays_in_its_file(tmp_path):
    agents = microgrids(3)
    agents[0]["export_max"], agents[2]["import_max"] = 2.0, 4.0
    system = saved(system_of(agents, privacy="exact"), tmp_path)
    assert run_and_verify(system)["dispatch"] == {
        name: pytest.approx([x]) for name, x in (("mg01", 18.5), ("mg02", 18.5), ("mg03", 12.5))
    }
    spends = [read_ledger(system / "agents" / name).spends[0].epsilon for name in ("mg01", "mg02")]
    assert spends == [None, pytest.approx(1)]
    assert "export_max" not in (system / "network.toml").read_text()
    assert "would let demand show" in cli("run", system, "--privacy=shared", status=2).err
