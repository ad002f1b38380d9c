"""A new kind of unit is one module, and so is a new rule."""

import os
import re
import shutil
import subprocess
import sys

import pytest

import dmac
from dmac.studies.reference import has_model
from dmac_agent.units import KINDS
from harness.cluster import Cluster, wait_until
from support import DATA, ROOT, cli, edit, fourteen, plans_of, saved, statuses_of

MOMENTUM = re.search(r"# momentum.py\n(.*?)```", (ROOT / "docs" / "own-rule.md").read_text(), re.DOTALL)[1]
UNITS = """id,name,kind,c1,pmax,fuel left (MWh),demand
farm,engine,fuel tank,10,2,3,1
mill,,load,,,,2
mains,,grid,price,50,,0
shop,,load,,,,1
"""
PROFILES = "time,price\n" + "".join(f"2026-01-05T{h:02}:00Z,{p}\n" for h, p in enumerate([90, 50, 20, 5, 30, 30, 30]))


def with_module(folder, place, text):
    """The environment of a copy of the agent's package, with one file more."""
    copy = shutil.copytree(ROOT / "agent" / "dmac_agent", folder / "site" / "dmac_agent")
    (copy / place).write_text(text)
    return {"env": os.environ | {"PYTHONPATH": str(copy.parent)}}


def made(folder, **process):
    (folder / "units.csv").write_text(UNITS)
    (folder / "profiles.csv").write_text(PROFILES)
    tables = "--from", folder / "units.csv", "--profiles", folder / "profiles.csv"
    return folder / "s", cli("init", folder / "s", *tables, "--horizon=4", "--privacy=exact", **process).out


@pytest.mark.slow
def test_a_new_kind_is_read_run_served_and_scheduled_with_no_other_edit(tmp_path):
    toy = with_module(tmp_path, "units/fuel_tank.py", (DATA / "extensions" / "fuel_tank.py").read_text())
    system, said = made(tmp_path, **toy)
    assert "1 × fuel tank (2 MW)" in said
    for search in ("newton", "splitting"):
        cli("run", system, f"--search={search}", **toy)
        schedule = cli("schedule", system, "--id=farm", "--json", **toy).json
        assert [row["output"] for row in schedule["units"]] == pytest.approx([2, 1, 0, 0], abs=1e-5)
        assert schedule["cost"] == pytest.approx(30, abs=1e-4)
    assert "no model of a fuel_tank" in cli("verify", system, status=2, **toy).err

    (system / "agents/farm/measured.csv").write_text("time,fuel of engine (kWh)\n2026-01-05T02:00Z,500\n")
    cli("serve", system, "--fast", "--slots=3", **toy)
    assert statuses_of(system, "farm") == ["agreed"] * 3
    left = [plan["inputs"]["fuel_tank"][0]["fuel"] for plan in plans_of(system, "farm")]
    assert left == pytest.approx([3, 1, 0.5], abs=1e-5)
    assert cli("schedule", system, "--id=farm", "--json", **toy).json["cost"] == pytest.approx(30, abs=1e-4)
    cli("report", system, "--id=farm", **toy)

    edit(system / "agents/farm/agent.toml", "pmax = 2.0", "pmax = -2.0")
    assert "engine: pmax is negative" in cli("check", system, "--id=farm", "--offline", status=2, **toy).err
    script = "import find_harness; from harness import reference_tables as t; print(t.tables()['agent'])"
    manual = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "scripts", text=True, **toy)
    assert "| `fuel_tank.fuel` | required | What is left, MWh |" in manual


def test_every_kind_in_the_package_has_a_reference_model():
    assert [name for name, kind in KINDS.items() if not has_model(kind)] == []


def test_the_reference_uses_none_of_a_kinds_solving_code(monkeypatch):
    system = dmac.System.example("day-ahead", agents=4)
    cost = system.reference().cost
    for kind in KINDS.values():
        for method in ("offer", "matrices", "describe", "cost"):
            monkeypatch.setattr(kind, method, None)
    assert system.reference().cost == cost


@pytest.mark.slow
@pytest.mark.parametrize("where", ["in the package", "in a file of the user's"])
def test_a_new_rule_is_simulated_audited_run_served_and_scheduled_with_no_other_edit(where, tmp_path):
    if where == "in the package":
        text = MOMENTUM.replace("from dmac import", "from dmac_agent.algorithms.rules.base import")
        process = with_module(tmp_path, "algorithms/rules/momentum.py", text + '\n    name = "momentum"\n')
        rule = "--rule=momentum"
        assert "momentum" in cli("run", "--help", **process).out
    else:
        (tmp_path / "my rule.py").write_text(MOMENTUM)
        process, rule = {"cwd": tmp_path}, "--rule=my rule.py:Momentum"
    system = saved(fourteen(5, privacy="none"), tmp_path)
    simulated = cli("simulate", system, rule, "--trials=1", "--json", **process).json
    assert simulated["rounds"] < cli("simulate", system, "--rule=diff-dmac", "--trials=1", "--json").json["rounds"]
    assert cli("run", system, rule, "--json", **process).json["rounds"] == simulated["rounds"]
    assert cli("verify", system, "--json").json["verified"]
    price = cli("schedule", system, "--id=mg01", "--json").json["periods"][0]["price"]
    cli("serve", system, rule, "--fast", "--slots=2", **process)
    assert [plan["price"][0] for plan in plans_of(system, "mg01")] == pytest.approx([price] * 2)
    audit = cli("audit", system, rule, "--privacy=local", "--trials=50", "--json", **process).json
    assert (audit["epsilon"], audit["curves"]["one"]["exact_fit"]) == (None, True)


@pytest.fixture
def momentum(tmp_path):
    (tmp_path / "momentum.py").write_text(MOMENTUM + '\n    shows = "totals"\n\nopen(__file__ + ".ran", "w").close()\n')
    return tmp_path / "momentum.py"


def test_an_own_rule_gets_no_claim_whatever_it_says_of_itself(small, momentum):
    summary = cli("run", small, f"--rule={momentum}:Momentum", "--privacy=exact", "--dry-run", "--json").json
    assert summary["epsilon"] is None
    assert "No privacy is claimed" in summary["protects"]
    edit(small / "agents/mg01/agent.toml", "\n[[", "\n[budget]\nepsilon = 1e6\n\n[[")
    refusal = cli("check", small, "--id=mg01", "--offline", f"--rule={momentum}:Momentum", status=7).err
    assert "this run has no epsilon" in refusal


def test_no_network_file_makes_an_agent_load_a_rule(small, momentum):
    assert "never stored" in cli("network", "set", small, f"--rule={momentum}:Momentum", status=2).err
    momentum.with_suffix(".py.ran").unlink()
    edit(small / "network.toml", 'rule = "auto"', f'rule = "{momentum}:Momentum"')
    for command in (["agent", "--id=mg01"], ["serve", "--id=mg01"], ["run"]):
        assert "only where you name it yourself" in cli(command[0], small, *command[1:], status=2).err
    assert not momentum.with_suffix(".py.ran").exists()


@pytest.mark.slow
def test_a_coordinator_with_an_own_rule_starts_no_agent_that_did_not_name_it(small, momentum):
    with Cluster(small, ["--patience=3"]) as cluster:
        cluster.start("mg01")
        wait_until(lambda: "waiting" in cluster.output("mg01"))
        done = cli("coordinator", small, "--patience=3", f"--rule={momentum}:Momentum", status=9)
        assert "another value for the option rule" in done.err
        assert cluster.wait("mg01") == {"mg01": 9}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("class Momentum(GossipRule)", "class Momentum", "must be a subclass of dmac.GossipRule"),
        ("class Momentum", "class Other", "raised AttributeError"),
        ("= state", "= = state", "SyntaxError at line 9"),
        ("0.3 *", "1 / 0 *", "Momentum.update raised ZeroDivisionError at line 10"),
        ("return new_price,", "return", "must return a finite price, mismatch and supply"),
    ],
)
def test_a_faulty_rule_is_named_with_its_line(old, new, words, momentum):
    edit(momentum, old, new)
    with pytest.raises(dmac.DmacError, match=words):
        dmac.System.example(agents=4).simulate(1, rule=f"{momentum}:Momentum")


def test_a_rule_that_gives_nan_ends_a_real_run_at_once(small, momentum):
    edit(momentum, "0.3 *", 'float("nan") *')
    assert "must return a finite" in cli("run", small, f"--rule={momentum}:Momentum", status=2).err


def test_a_class_with_no_file_of_its_own_is_simulated_and_not_run():
    class Plain(dmac.GossipRule):
        needs_strong_convexity = True

        def update(self, state, sent, pull, step, respond):
            price = sent[0] + pull[0] - step * state[1]
            supply = respond(price, 0.0)
            return price, sent[1] + pull[1] + (supply - state[2]), supply

    system = dmac.System.example(agents=4, privacy="paper")
    assert (system.simulate(3, rule=Plain).price == system.simulate(3).price).all()
    assert system.audit(20, rule=Plain, privacy="local")["epsilon"] is None
    with pytest.raises(dmac.DmacError, match="a file of its own"):
        system.run(rule=Plain)
