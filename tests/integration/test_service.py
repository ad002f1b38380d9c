"""The service as real processes."""

import json
import os
import shutil
import signal
import time
import urllib.request

import psutil
import pytest

from dmac.systems.build import free_addresses
from dmac_protocol.slots import label_of, parse_instant
from harness.chaos import HOUR, START, chaos, service
from harness.cluster import Cluster, wait_until
from serving import append, fast, in_seconds, sabotaged
from support import cli, edit, finished, fourteen, plans_of, saved, started, statuses_of


@pytest.fixture
def five(tmp_path):
    return saved(fourteen(5, privacy="exact"), tmp_path)


def test_slots_are_agreed_kept_and_reported(tmp_path):
    system = service(tmp_path, 0, slots=6, horizon=4, owners=3)
    summary = cli("serve", system, *fast(6), "--keep=4", "--json").json
    assert (summary["agreed"], summary["failed"], summary["largest_imbalance"] < 1e-6) == (4, 0, True)
    plans = plans_of(system, "mg1")
    assert [plan["slot"] for plan in plans] == [label_of(START + k * HOUR) for k in range(2, 6)]
    assert json.loads((system / "agents" / "mg1" / "plan.json").read_text()) == plans[-1]
    assert (plans[0]["expires"], plans[0]["times"]) == (plans[1]["slot"], [plan["slot"] for plan in plans])
    assert plans[0]["present"] == ["mg1", "mg2", "utility"]
    header = (system / "agents" / "mg1" / "profiles.csv").read_text().splitlines()[0]
    assert header == "time,demand (MW),available of roofs (MW)"
    assert cli("ledger", system, "--id=mg1", "--json").json["epsilon"] == 6

    account = cli("schedule", system, "--id=utility", "--json").json
    assert account["earnings"] == pytest.approx(sum(p["price"][0] * p["net"][0] for p in plans_of(system, "utility")))
    assert (account["cost_alone"], account["saving"]) == pytest.approx((0, -account["bill"]), abs=1e-5)
    cli("report", system, "--id=utility", "--slots=3")
    assert "3 of 3 slots were agreed" in (system / "report-owner.html").read_text()


@pytest.mark.slow
def test_three_days_balance_and_cost_within_two_per_cent_of_the_optimum(tmp_path):
    system = service(tmp_path, 2, slots=72, horizon=24, owners=4)
    assert cli("serve", system, *fast(72), "--json").json["agreed"] == 72
    checked = cli("verify", system, "--json").json
    assert checked["largest_imbalance"] < 1e-6 and checked["largest_level_jump"] < 1e-6
    assert checked["optimal_cost"] * (1 - 1e-6) <= checked["cost"] <= checked["optimal_cost"] * 1.02
    for view in ("trusted", "operator"):
        cli("report", system, f"--view={view}")
        assert "72 of 72 slots were agreed" in (system / f"report-{view}.html").read_text()


@pytest.mark.slow
def test_verify_notices_a_plan_that_does_not_balance(five):
    cli("serve", five, *fast(2))
    path = next((five / "agents" / "mg01" / "plans").iterdir())
    path.write_text(json.dumps(json.loads(path.read_text()) | {"net": [99.0]}))
    assert "supply and demand differ" in cli("verify", five, status=10).err
    shutil.rmtree(five / "agents" / "mg02")
    assert "needs every owner's folder" in cli("verify", five, status=2).err


@pytest.mark.slow
def test_kills_and_pauses_leave_every_owner_a_plan_for_every_slot(tmp_path):
    found = chaos(service(tmp_path, 0, slots=48, horizon=4), slots=48, seed=1, every=5, patience=1.5)
    assert min(found["faults"].values()) > 0
    assert (set(found["exit_statuses"].values()), found["internal_faults"]) == ({0}, [])
    assert {sum(counts.values()) for counts in found["plans"].values()} == {48}
    # An owner that is away for longer than so short a horizon cannot follow its plan, and verify says so.
    assert "the agreed plans differ" not in {each["cause"] for each in found["unbalanced_slots"]}
    assert found["balanced"] > 24 and found["largest_level_jump"] < 1e-6
    assert found["unconfirmed"] <= sum(found["faults"].values())


@pytest.mark.slow
def test_a_spent_budget_or_an_unmet_crowd_takes_only_that_owner_out_until_it_is_mended(five):
    append(five, "mg01", "[budget]\nepsilon = 2\nallow_exact = true")
    append(five, "mg02", "crowd = 5")
    cli("serve", five, *fast(4))
    edit(five / "agents" / "mg01" / "agent.toml", "epsilon = 2", "epsilon = 9")
    assert cli("serve", five, *fast(5), "--json").json["largest_imbalance"] < 1e-6
    assert statuses_of(five, "mg01") == statuses_of(five, "mg02") == ["agreed", "agreed", *["carried"] * 2, "agreed"]
    assert [len(plan["present"]) for plan in plans_of(five, "mg03")] == [5, 5, 3, 3, 5]
    assert "would pass budget.epsilon" in plans_of(five, "mg01")[2]["reason"]
    assert "crowd is not met" in plans_of(five, "mg02")[2]["reason"]
    assert [cli("ledger", five, f"--id={name}", "--json").json["epsilon"] for name in ("mg02", "mg03")] == [3, 5]


@pytest.mark.slow
def test_an_owner_that_its_neighbours_cannot_reach_is_left_out(five):
    with Cluster(five, [*fast(2), "--patience=3"], serve=True) as cluster:
        cluster.start("mg05", flags=[f"--listen={free_addresses(1)[0]}"])
        cluster.start("mg01", "mg02", "mg03", "mg04", "coordinator")
        assert set(cluster.wait().values()) == {0}
        assert "mg05 (cannot reach its neighbours)" in cluster.output("coordinator")
    assert (statuses_of(five, "mg01"), statuses_of(five, "mg05")) == (["agreed"] * 2, ["alone"] * 2)


@pytest.mark.slow
def test_nobody_agrees_where_one_agent_saw_another_ending(five, tmp_path):
    other = "Exchange.expect_finish = lambda self, _, real=Exchange.expect_finish: real(self, bytes(16))"
    with Cluster(five, fast(1), sabotaged(tmp_path, other), serve=True) as cluster:
        cluster.start()
        assert set(cluster.wait().values()) == {0}
    assert {statuses_of(five, name)[0] for name in cluster.network.ids} == {"alone"}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["paper", "local", "shared", "none"])
def test_each_mode_serves_without_its_first_owner(five, mode):
    edit(five / "agents" / "mg01" / "agent.toml", "80", "8000")
    assert cli("serve", five, *fast(2), f"--privacy={mode}", "--delta=0.1", "--json").json["agreed"] == 2
    assert cli("verify", five, "--json").json["verified"]
    assert "bounds" in plans_of(five, "mg01")[0]["reason"]


@pytest.mark.slow
def test_a_feeder_limit_holds_in_each_slot(tmp_path):
    cli("init", tmp_path / "s", "--example=feeder", "--agents=4", "--horizon=24", "--privacy=exact")
    assert cli("serve", tmp_path / "s", *fast(2, first=11), "--json").json["agreed"] == 2
    for first, second in zip(plans_of(tmp_path / "s", "mg01"), plans_of(tmp_path / "s", "mg04"), strict=True):
        assert max(map(sum, zip(first["net"], second["net"], strict=True))) == pytest.approx(16, abs=1e-5)


@pytest.mark.slow
def test_on_the_clock_a_killed_party_comes_back_and_sigterm_stops_all(tmp_path):
    system, (address,) = in_seconds(tmp_path, 2), free_addresses(1)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def fetched(path):
        return opener.open(f"http://{address}{path}", timeout=5).read().decode()

    def agreed_by_all():
        return sum(plan["status"] == "agreed" and len(plan["present"]) == 4 for plan in plans_of(system, "mg01"))

    with started("serve", system, "--http", address.split(":")[1], "--json") as process:
        wait_until(agreed_by_all)
        assert fetched("/healthz") == "ok\n"
        wait_until(lambda: "dmac_present_owners 4" in fetched("/metrics"))
        assert {line.split("{")[0].split()[0] for line in fetched("/metrics").splitlines()} == {
            *("#", "dmac_slots_total", "dmac_slot_timestamp_seconds", "dmac_present_owners"),
            *("dmac_agreement_seconds", "dmac_agreement_steps"),
        }
        for child in psutil.Process(process.pid).children():
            child.kill()
        before = agreed_by_all()
        wait_until(lambda: agreed_by_all() > before + 1)
        plan = json.loads((system / "agents" / "mg01" / "plan.json").read_text())
        assert parse_instant(plan["slot"]) <= 1000 * time.time() and parse_instant(plan["slot"]) % 2000 == 0
        os.kill(process.pid, signal.SIGTERM)
        assert finished(process).json["exit_status"] == 0


@pytest.mark.slow
def test_a_running_service_takes_in_a_new_owner_a_new_key_and_new_data(tmp_path):
    system, (address,) = in_seconds(tmp_path, 1.5), free_addresses(1)
    (tmp_path / "units.csv").write_text("id,c2,c1,pmax,demand\nnew,0.1,2,30,5\nmg01,0.1,1,30,14\n")

    def agreed(condition):
        wait_until(
            lambda: any(plan["status"] == "agreed" and condition(plan) for plan in plans_of(system, "mg01")[-1:])
        )

    with started("serve", system) as process:
        agreed(lambda plan: len(plan["present"]) == 4)
        cli("keygen", system, "--id=mg02", "--new-key")
        cli("network", "set", system, system / "agents" / "mg02" / "card.toml")
        cli("keygen", system, "--id=new", f"--address={address}", "--from", tmp_path / "units.csv")
        cli("network", "add", system, system / "agents" / "new" / "card.toml")
        cli("update", system, "--id=mg01", "--from", tmp_path / "units.csv")
        agreed(lambda plan: len(plan["present"]) == 5 and plan["inputs"]["demand"] == 14)
        cli("network", "remove", system, "mg03")
        agreed(lambda plan: "mg03" not in plan["present"])
        process.terminate()
        assert finished(process).status == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fast"], "needs --slots"),
        (["--start=2026-01-05T00:10Z", "--slots=1", "--fast"], "give 2026-01-05T00:00:00Z"),
        (["--start=2020-01-05", "--slots=1"], "add --fast"),
        (["--start=noon"], "no date and time"),
    ],
)
def test_a_span_that_cannot_be_served_is_refused(five, flags, message):
    assert message in cli("serve", five, *flags, status=2).err


@pytest.mark.slow
def test_an_agent_whose_own_cost_fails_says_so_and_goes_on(five):
    folder = five / "agents" / "mg01"
    (folder / "fuel.py").write_text("def cost(x):\n    raise KeyError\n")
    append(five, "mg01", '[[block]]\ncoupling = [[1]]\nlower = [0]\nupper = [1]\npython = "fuel.py:cost"')
    done = cli("serve", five, *fast(2), "--json")
    assert (done.json["agreed"], statuses_of(five, "mg01")) == (2, ["alone"] * 2)
    assert "its own solver failed" in plans_of(five, "mg01")[0]["warnings"][-1]


@pytest.mark.slow
def test_ordinary_prices_never_stop_the_service(tmp_path):
    (tmp_path / "units.csv").write_text(
        "id,kind,demand (kW),buy ($/kWh),sell ($/kWh),import (kW),export (kW),pmax (kW)\n"
        "a,load,2,,,,,\nb,solar,,,,,,9\nmains,grid,,tariff,0.015,20,20,\n"
    )
    (tmp_path / "day.csv").write_text("time,tariff\n" + "".join(f"2026-01-05T0{h}:00Z,0.0{h + 2}\n" for h in range(6)))
    system, reading = tmp_path / "s", ["--from", tmp_path / "units.csv", "--profiles", tmp_path / "day.csv"]
    cli("init", system, *reading, "--horizon=2", "--privacy=exact")
    prices = [0.019, -0.03, 0.5, 0.01, 99, 0.03]
    rows = "".join(f"2026-01-05T0{hour}:00Z,{price}\n" for hour, price in enumerate(prices))
    (system / "agents" / "mains" / "profiles.csv").write_text(f"time,buy of grid #1 ($/kWh)\n{rows}")
    cli("serve", system, *fast(5))
    assert statuses_of(system, "mains") == ["agreed"] * 5
    warnings = [" ".join(plan["warnings"]) for plan in plans_of(system, "mains")]
    assert ["passes the price bounds" in each for each in warnings] == [False, False, False, True, True]
    assert "sell is above buy" in warnings[2]
    # At 0.010 the plan takes that for the selling price too. The 7 kW that go out still earn 0.015.
    assert cli("schedule", system, "--id=mains", *fast(1, first=3)[:2], "--json").json["cost"] == pytest.approx(-0.105)
