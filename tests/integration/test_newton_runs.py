"""The Newton search as real processes."""

import json
import shutil

import numpy as np
import pytest

from dmac.studies.audit.unit_attack import attack_units
from dmac.studies.audit.view import TotalsView
from dmac.systems import build
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.runs.start_or_resume import seeded_secret
from dmac_coordinator.runlog import read_log
from harness.cluster import Cluster, results_of
from harness.community import street
from support import CASES, cli, edit, run_and_verify, saved

FEEDERS = CASES.with_name("feeders")
SEEDED = ("--noise-seed=1",)


def result_of(system, name):
    return json.loads((system / "agents" / name / "result.json").read_text())


def small_street(folder, per_day=4):
    return saved(build.design(street(0, owners=4, per_day=per_day, engines=True), "ring", privacy="exact"), folder)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    system = small_street(tmp_path_factory.mktemp("day"), 96)
    return system, cli("run", system, *SEEDED, "--json")


def test_a_day_of_quarter_hours_takes_few_totals_and_little_disk(day):
    system, done = day
    verified = cli("verify", system, "--json").json
    assert (done.json["search"], verified["search"], verified["warnings"]) == ("newton", "newton", [])
    assert verified["totals"] <= 70
    assert "Note" not in done.err
    assert result_of(system, "home1")["learned"] == result_of(system, "mains")["learned"]
    latest, (kept,) = system / "agents" / "home1" / "result.json", system.glob("agents/home1/results/*")
    assert latest.samefile(kept)
    assert latest.stat().st_size < 32_000 * verified["totals"]


def test_an_owners_real_result_counts_the_batteries_and_shows_sizes_without_names(day):
    whole, learned = WholeSystem.load(day[0]), result_of(day[0], "home1")["learned"]
    parameters, secrets = parameters_for(whole.network), [seeded_secret(1, "home1")]
    view = TotalsView(whole.network, parameters, whole.owners[:1], learned, own_secrets=secrets)
    found = attack_units(view, whole.owners, np.random.default_rng(0))
    capacity = found["units"]["capacity"]
    assert (found["linking_units"], capacity["named"]) == (1, [])
    assert capacity["without_names"] >= 2 > 3 * capacity["blind_without_names"]


@pytest.mark.slow
@pytest.mark.parametrize(("victims", "kept"), [(["home1"], 1.0), (["home1", "home3"], 0.0), (["home2"], 0.55)])
def test_agents_die_between_newton_steps_and_the_result_is_the_same(day, victims, kept, tmp_path):
    """home1 is the root, and home2 has the battery."""
    system = small_street(tmp_path, 96)
    with Cluster(system, SEEDED) as cluster:
        cluster.start()
        cluster.reach(victims[0], 7)
        cluster.kill(*victims)
        with (system / "agents" / victims[0] / "journal.bin").open("r+b") as file:
            file.truncate(int(kept * file.seek(0, 2)))
        cluster.start(*victims)
        assert set(cluster.wait().values()) == {0}
        assert "resumed" in cluster.output(victims[0])
    assert results_of(system) == results_of(day[0])
    assert result_of(system, victims[0])["learned"] == result_of(day[0], "mains")["learned"]


def test_a_file_that_names_no_search_keeps_splitting_and_hears_of_the_faster_one(tmp_path):
    system = small_street(tmp_path)
    edit(system / "network.toml", 'search = "auto"\n', "")
    done = cli("run", system, "--json")
    assert (done.json["search"], done.json["warnings"]) == ("splitting", [])
    assert sum("--search auto" in line for line in done.err.splitlines()) == 1
    assert "Newton" not in done.json["protects"]


def test_the_owner_whose_cost_rules_newton_out_is_not_named(tmp_path):
    system = small_street(tmp_path)
    edit(system / "agents" / "home3" / "agent.toml", "c2 =", "emission = [[1e-9, 1.0]]\nc2 =")
    done = cli("run", system, "--json")
    assert done.json["search"] == "splitting"
    assert "neither linear nor quadratic" in done.err
    assert "home3" not in done.err + done.out
    outcomes = [entry for entry in read_log(system, done.json["run"]) if entry["event"] == "outcome"]
    assert len({(each["code"], each["search"], each["rounds"]) for each in outcomes}) == 1
    assert [step["total"] for step in result_of(system, "home1")["learned"][:2]] == [[1], [1]]


def test_a_street_without_its_mains_names_the_periods_that_fall_short(tmp_path):
    draft = street(3, owners=7, per_day=24)
    del draft.specs[-1]
    done = cli("run", saved(build.design(draft, privacy="exact"), tmp_path), "--json", status=3).json
    assert done["totals"] <= 100
    assert [period for period, short in enumerate(done["shortfall"], 1) if short] == [*range(1, 11), *range(17, 25)]
    assert f"by {1000 * max(done['shortfall']):.5g} kW in period " in done["message"]
    assert "the worst of periods 1 to 10, 17 to 24" in done["message"]


@pytest.mark.slow
@pytest.mark.skipif(not FEEDERS.exists(), reason="the feeders are not beside this checkout")
@pytest.mark.parametrize(("name", "cost"), [("LV1-110", -39.408546), ("LV4-110", 125.546743)])
def test_real_feeders_reach_their_least_cost(name, cost, tmp_path):
    tables = "--from", FEEDERS / name / "units.csv", "--profiles", FEEDERS / name / "profiles.csv"
    cli("init", tmp_path / "s", *tables, "--privacy=exact")
    summary = run_and_verify(tmp_path / "s")
    assert (summary["cost"], summary["warnings"]) == (pytest.approx(cost, rel=1e-6), [])
    assert summary["totals"] <= 70
    shutil.rmtree(tmp_path / "s")
