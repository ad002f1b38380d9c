import pytest

from dmac import DmacError
from dmac_agent.economics.agent_file import Budget
from dmac_agent.privacy.ledger import Spend, charge, check_budget, read_ledger


def spend(name, epsilon=1.0, mode="local", delta=1.0, blur=None):
    return Spend(name, "run", 0.0, mode, delta, epsilon, blur)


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
