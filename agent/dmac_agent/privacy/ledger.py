"""What each run has cost an owner's privacy."""

import math
import os
from contextlib import suppress
from pathlib import Path

from msgspec import DecodeError, Struct, json
from msgspec.structs import replace

from dmac_agent.economics.agent_file import Budget
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.files import write_durably
from dmac_protocol.schema import FORMAT, read_json, write_json

LEDGER_FILE = "ledger.json"
LISTED_SLOTS = 1000
UNDO_FILE = "ledger.undo"
"""While an entry is being appended, the ledger's length before it."""

_END = b"]}\n"


class Spend(Struct):
    """What one run cost. `id` is the agent's own, so a coordinator cannot get a free run by repeating a run's name."""

    id: str
    run: str
    time: float
    mode: str
    delta: float
    epsilon: float | None
    blur_epsilon: float | None
    colluders: int | None = None
    """How many agents the run holds against; None for any number."""
    blur_deltas: tuple[float, float] = (1.0, 1.0)
    blur_draw: str | None = None
    """Names a kept blur. Runs that share one are charged for it once."""
    slot: int | None = None
    """In the service: when the slot begins, in milliseconds. Where several are added up, the latest."""
    roster: str | None = None
    """A digest of who was present. None where several slots are added up."""
    runs: int = 1


class Ledger(Struct):
    format: int
    spends: list[Spend]

    def total(self, delta: float) -> float:
        """ε of all runs together, for changes of `delta` MW. A run with no ε makes it infinite."""
        return sum(
            math.inf if spend.epsilon is None else spend.epsilon * _times(delta, spend.delta) for spend in self.spends
        )

    def blur_total(self) -> float:
        """Blur's ε of all runs together, for the deltas of the latest."""

        def cost_of(spend: Spend) -> float:
            if spend.blur_epsilon is None:
                return math.inf
            return spend.blur_epsilon * max(map(_times, self.spends[-1].blur_deltas, spend.blur_deltas))

        one_for_each_draw = {spend.blur_draw or spend.id: spend for spend in self.spends}
        return sum(map(cost_of, one_for_each_draw.values()))


def _times(change: float, hidden: float) -> int:
    """How many hidden changes make up a larger one. A smaller one still counts in full."""
    return max(math.ceil(change / hidden - 1e-9), 1)


def read_ledger(folder: Path) -> Ledger:
    path = folder / LEDGER_FILE
    try:
        return read_json(path, Ledger) if path.exists() else Ledger(FORMAT, [])
    except DmacError:
        with suppress(OSError, ValueError, DecodeError):  # An append was cut short, and so nothing was sent.
            length = int((folder / UNDO_FILE).read_bytes())
            data = path.read_bytes()
            if len(data) >= length:
                return json.decode(data[: length - len(_END)] + _END, type=Ledger)
        raise


def check_budget(folder: Path, budget: Budget, spend: Spend) -> None:
    """Refuse a spend that is new and that the owner cannot afford."""
    before = read_ledger(folder)
    if any(old.id == spend.id for old in before.spends):
        return
    _check_roster(folder, before, spend)
    after = Ledger(FORMAT, [*before.spends, spend])
    if budget.epsilon is not None and spend.mode == "exact" and not budget.allow_exact:
        raise _refusal(folder, "exact mode reveals the total, which no ε covers; set budget.allow_exact to accept")
    if budget.epsilon is not None and spend.colluders is not None and spend.colluders < budget.colluders:
        raise _refusal(folder, "this run holds against fewer agents than budget.colluders; raise --colluders")
    for key, limit, own, total in (
        ("epsilon", budget.epsilon, spend.epsilon, after.total(budget.delta)),
        ("blur_epsilon", budget.blur_epsilon, spend.blur_epsilon, after.blur_total()),
    ):
        if limit is None or total <= limit * (1 + 1e-12):
            continue
        if own is None:
            cure = f"this run has no {key}, so it would pass any budget; use privacy, and no lines or connection limit"
        elif total == math.inf:
            cure = f"an earlier run had no {key}; if that was only a test, move {LEDGER_FILE} away"
        else:
            cure = f"this run would pass budget.{key}; ask for a smaller ε, or raise the budget (see `dmac ledger`)"
        raise _refusal(folder, cure)


def _check_roster(folder: Path, before: Ledger, spend: Spend) -> None:
    """Refuse a slot that was, or may have been, run with other owners.

    Totals with and without one owner would give that owner's part.
    """
    if spend.slot is None:
        return
    for old in before.spends:
        if old.slot is not None and old.roster is None and spend.slot <= old.slot:
            raise _refusal(folder, "this slot is older than those whose rosters are remembered; serve later ones")
        if old.slot == spend.slot and spend.roster not in (None, old.roster):
            raise _refusal(folder, "this slot was once run with other owners, and is never run with a second roster")


def _refusal(folder: Path, cure: str) -> DmacError:
    return DmacError(f"{folder / LEDGER_FILE}: {cure}", ExitStatus.BUDGET)


def charge(folder: Path, spend: Spend) -> None:
    """Record a spend on disk, once however often its run is resumed."""
    spends = read_ledger(folder).spends
    path = folder / LEDGER_FILE
    if any(old.id == spend.id for old in spends):
        return
    is_long = sum(bool(each.roster) for each in spends) >= LISTED_SLOTS + LISTED_SLOTS // 10
    was_cut_short = (folder / UNDO_FILE).exists()
    may_append = spends and not is_long and not was_cut_short
    if may_append and path.read_bytes().endswith(_END):
        _append(path, spend)
    else:
        spends.append(spend)
        while sum(bool(each.roster) for each in spends) > LISTED_SLOTS:
            spends = _folded(spends)
        write_json(path, Ledger(FORMAT, spends))
    (folder / UNDO_FILE).unlink(missing_ok=True)


def _append(path: Path, spend: Spend) -> None:
    """Add one entry in place, since writing the whole ledger anew in every slot would wear an SD card out."""
    write_durably(path.with_name(UNDO_FILE), b"%d" % path.stat().st_size)
    with path.open("r+b") as file:
        file.seek(-len(_END), os.SEEK_END)
        file.write(b"," + json.encode(spend) + _END)
        file.flush()
        os.fsync(file.fileno())


def _folded(spends: list[Spend]) -> list[Spend]:
    """These spends, with the earliest slot added to an entry that has the same terms. No total ever falls."""
    listed = [spend for spend in spends if spend.roster]
    old = min(listed[:-1], key=lambda spend: spend.slot or 0)
    rest = [spend for spend in spends if spend is not old]
    is_paid = old.blur_draw and any(spend.blur_draw == old.blur_draw for spend in rest)
    folded = replace(old, roster=None, blur_draw=None, blur_epsilon=0.0 if is_paid else old.blur_epsilon)
    for each in rest:
        if each.slot is not None and each.roster is None and _terms(each) == _terms(folded):
            each.slot = max(each.slot, folded.slot or 0)
            each.time = folded.time
            each.runs += 1
            each.epsilon = _sum(each.epsilon, folded.epsilon)
            each.blur_epsilon = _sum(each.blur_epsilon, folded.blur_epsilon)
            return rest
    return [folded, *rest]


def _terms(spend: Spend) -> tuple[object, ...]:
    unbounded = spend.epsilon is None, spend.blur_epsilon is None
    return spend.mode, spend.delta, spend.colluders, spend.blur_deltas, unbounded


def _sum(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first + second
