"""Budgets, blur and warnings, through the command line."""

import json

import pytest

from support import cli, run_and_verify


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
