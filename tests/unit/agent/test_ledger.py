import os

import pytest
from msgspec.structs import replace

from dmac import DmacError
from dmac_agent.economics.agent_file import Budget
from dmac_agent.privacy.ledger import Ledger, Spend, charge, check_budget, read_ledger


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


def slot(number, roster="all", **more):
    return replace(spend(os.urandom(4).hex(), blur=0.5), slot=number, roster=roster, **more)


def test_a_slot_is_never_run_with_a_second_roster(tmp_path):
    charge(tmp_path, slot(7))
    check_budget(tmp_path, Budget(), slot(7))
    check_budget(tmp_path, Budget(), slot(8, "fewer"))
    with pytest.raises(DmacError, match="second roster"):
        check_budget(tmp_path, Budget(), slot(7, "fewer"))


def test_old_slots_are_added_up_and_no_total_changes(tmp_path, monkeypatch):
    monkeypatch.setattr("dmac_agent.privacy.ledger.LISTED_SLOTS", 3)
    spends = [slot(k, delta=0.5 if k % 3 else 1.0, blur_draw=f"draw {k // 5}") for k in range(20)]
    for each in spends:
        charge(tmp_path, each)
    kept, whole = read_ledger(tmp_path), Ledger(1, spends)
    assert (len(kept.spends), sum(each.runs for each in kept.spends)) == (5, 20)
    assert (kept.total(1.0), kept.blur_total()) == (whole.total(1.0), whole.blur_total()) == (33, 2)
    with pytest.raises(DmacError, match="older than those whose rosters are remembered"):
        check_budget(tmp_path, Budget(), slot(4, "fewer"))


@pytest.mark.parametrize("written", [0, 1, 40])
def test_an_append_that_a_power_cut_tears_loses_no_earlier_spend(tmp_path, monkeypatch, written):
    charge(tmp_path, slot(1))
    before = (tmp_path / "ledger.json").stat()
    with monkeypatch.context() as power_cut:
        power_cut.setattr("pathlib.Path.unlink", lambda *_, **__: None)
        charge(tmp_path, slot(2))
    assert (tmp_path / "ledger.json").stat().st_ino == before.st_ino
    os.truncate(tmp_path / "ledger.json", before.st_size + written)
    assert [each.slot for each in read_ledger(tmp_path).spends] == [1]
    charge(tmp_path, slot(3))
    assert [each.slot for each in read_ledger(tmp_path).spends] == [1, 3]
    os.truncate(tmp_path / "ledger.json", before.st_size + 40)
    with pytest.raises(DmacError, match="damaged"):
        read_ledger(tmp_path)
