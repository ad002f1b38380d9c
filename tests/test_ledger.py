import json

import pytest

from dmac import DmacError
from dmac_agent.economics.agent_file import Budget
from dmac_agent.privacy.ledger import Spend, charge, check_budget, read_ledger
from support import cli, run_and_verify


def spend(name, epsilon=1.0, mode="local", delta=1.0, blur=None):
    return Spend(name, "run", 0.0, mode, delta, epsilon, blur)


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


def test_a_resumed_run_is_charged_once_but_a_repeated_name_is_not_free(tmp_path):
    for name in ("first", "first", "second"):
        check_budget(tmp_path, Budget(epsilon=2), spend(name))
        charge(tmp_path, spend(name))
    assert read_ledger(tmp_path).total(1.0) == 2


@pytest.mark.parametrize(
    ("budget", "new", "message"),
    [
        (Budget(epsilon=9), spend("a", None, "none"), "has no epsilon"),
        (Budget(epsilon=9), spend("a", mode="exact"), "reveals the total"),
        (Budget(epsilon=9), spend("a", delta=0.1), "would pass"),
        (Budget(epsilon=9), spend("a", epsilon=1e18, delta=1e9), "would pass"),
        (Budget(epsilon=9), Spend("a", "run", 0.0, "shared", 1.0, 1.0, None, colluders=0), "budget.colluders"),
        (Budget(blur_epsilon=0.5), spend("a", blur=1.0), "would pass budget.blur_epsilon"),
    ],
)
def test_a_budget_cannot_be_sidestepped(tmp_path, budget, new, message):
    with pytest.raises(DmacError, match=message):
        check_budget(tmp_path, budget, new)


def test_a_damaged_ledger_is_never_taken_for_an_empty_one(tmp_path):
    (tmp_path / "ledger.json").write_text('{"format": 1, "spe')
    with pytest.raises(DmacError, match="damaged"):
        charge(tmp_path, spend("a"))
