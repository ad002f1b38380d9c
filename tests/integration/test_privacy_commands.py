"""Budgets, blur and warnings, through the command line."""

import json

import pytest

from support import cli, edit, fourteen, run_and_verify, saved


def add_to_file(system, text):
    with (system / "agents" / "mg02" / "agent.toml").open("a") as file:
        file.write(text)


def test_runs_add_up_until_the_owner_refuses(small):
    add_to_file(small, "[budget]\nepsilon = 2.5\n")
    for _ in range(2):
        cli("run", small, "--privacy=local")
    assert "would pass budget.epsilon" in cli("run", small, "--privacy=local", status=7).err
    for name in ("mg01", "mg02"):
        assert cli("ledger", small, "--id", name, "--json").json["epsilon"] == 2
    cli("run", small, "--privacy=shared", "--epsilon=0.5")


def test_blur_has_its_own_epsilon_and_changes_the_dispatch(small):
    add_to_file(small, "[blur]\n")
    summary = run_and_verify(small, "--privacy=exact")
    assert abs(summary["imbalance"][0]) < 1e-5
    assert "blur is on at mg02" in summary["warnings"][0]
    assert summary["largest_error"] > 1e-5
    result = json.loads((small / "agents" / "mg02" / "result.json").read_text())
    assert result["blur_epsilon"] == pytest.approx(1)


def test_a_user_is_warned_before_noise_passes_the_headroom(grid):
    assert "headroom" not in cli("run", grid, "--dry-run").out
    warned = cli("run", grid, "--dry-run", "--epsilon=0.2").out
    assert "ε = 0.2" in warned
    assert "headroom" in warned
    assert not list(grid.glob("agents/*/ledger.json"))


@pytest.mark.slow
def test_kept_blur_is_the_same_in_every_run_and_charged_once(small):
    add_to_file(small, "[blur]\nkeep = true\n[budget]\nblur_epsilon = 2.5\n")
    path = small / "agents" / "mg02" / "agent.toml"
    first, second = (run_and_verify(small, "--privacy=exact", *flags) for flags in ((), ("--noise-seed=1",)))
    assert first["dispatch"] == second["dispatch"]
    assert first["largest_error"] > 1e-5
    for old, new, spent in (("16.5", "17.5", 1), ("c1 = 3.0", "c1 = 3.1", 2), ("c1 = 3.1", "c1 = 3.0", 2)):
        edit(path, old, new)
        cli("run", small, "--privacy=exact")
        assert cli("ledger", small, "--id=mg02", "--json").json["blur_epsilon"] == pytest.approx(spent)
    edit(path, "c1 = 3.0", "c1 = 3.2")
    assert "budget.blur_epsilon" in cli("run", small, "--privacy=exact", status=7).err


@pytest.mark.parametrize(
    ("crowd", "flags", "cure"),
    [
        (6, ["--privacy=exact"], "only 5 owners"),
        (3, ["--privacy=exact", "--rule=relaxed-admm"], "only the totals rule"),
        (3, ["--privacy=none", "--rule=totals"], "only the totals rule"),
        (3, ["--privacy=shared", "--colluders=0"], "raise --colluders"),
        (5, ["--privacy=shared", "--colluders=4"], "no other owner"),
    ],
)
@pytest.mark.slow
def test_an_owner_refuses_too_small_a_crowd(tmp_path, crowd, flags, cure):
    small = saved(fourteen(5, topology="complete"), tmp_path)
    edit(small / "agents" / "mg02" / "agent.toml", "demand =", f"crowd = {crowd}\ndemand =")
    assert cure in cli("run", small, *flags, status=7).err
    assert not list(small.glob("agents/*/ledger.json"))
    edit(small / "agents" / "mg02" / "agent.toml", f"crowd = {crowd}", "crowd = 5")
    cli("run", small, "--privacy=exact")


def test_tiny_owners_get_a_dispatch_and_noise_that_would_swamp_them_is_refused(tmp_path):
    (tmp_path / "units.csv").write_text(
        "id,c2,c1,pmax,demand\na,40,200,0.005,0.004\nb,30,300,0.008,0.002\nc,,,,0.003\n"
    )
    system = tmp_path / "s"
    assert "Mode: exact, which keeps costs private" in cli("init", system, "--from", tmp_path / "units.csv").out
    for command in (["run"], ["coordinator"], ["agent", "--id=a"]):
        assert "would swamp the whole demand" in cli(*command, system, "--privacy=local", status=2).err
    assert not list(system.glob("agents/*/ledger.json"))
    assert run_and_verify(system)["dispatch"] == {"a": pytest.approx([0.005]), "b": pytest.approx([0.004]), "c": [0]}


@pytest.mark.slow
def test_init_stores_the_mode_that_it_is_given_or_makes_nothing(tmp_path):
    assert cli("init", tmp_path / "a", "--privacy=shared", "--json").json["privacy"] == "shared"
    assert cli("run", tmp_path / "a", "--dry-run", "--json").json["rule"] == "totals"
    assert "the cut" in cli("init", tmp_path / "b", "--privacy=exact", "--topology=star", status=2).err
    assert not (tmp_path / "b").exists()
    assert "Mode: none, which hides nothing" in cli("init", tmp_path / "c", "--agents=2").out


@pytest.mark.parametrize(("mode", "poor"), [("local", True), ("exact", False)])
@pytest.mark.slow
def test_a_poor_dispatch_and_open_curves_are_said_everywhere(small, mode, poor):
    ran = cli("run", small, "--privacy", mode, "--delta=2", "--noise-seed=2")
    assert ("poor dispatch" in ran.out) == ("poor dispatch" in cli("verify", small).out) == poor
    for flags in (["--view=operator"], ["--view=trusted"], ["--id=mg01"]):
        cli("report", small, *flags, "--out", small / "page.html")
        page = (small / "page.html").read_text()
        assert ('class="outcome poor"' in page, 'class="outcome good"' in page) == (poor, not poor)
        assert ("may recover everyone" in page) == poor
    assert ("may recover everyone's cost curve" in cli("run", small, "--privacy", mode, "--dry-run").out) == poor
