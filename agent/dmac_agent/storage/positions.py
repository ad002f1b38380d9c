"""An owner's part in the latest agreements, at which the others count it while it is away."""

from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from dmac_protocol.errors import DmacError
from dmac_protocol.messages import Baseline, latest
from dmac_protocol.schema import FORMAT, read_json, write_json

Rows = dict[str, list[float]]
"""One value a period, for the balance and for each watched flow, by name."""

_KEPT = 20
"""A run may have counted for others though this agent never heard so. It takes this many such in a row to lose one."""


class Position(Struct):
    format: int
    slot: int
    net: list[float]
    price: list[float]
    own: Rows
    """The owner's flows, with any noise that it added."""
    joint: Rows
    """The sum of every owner's, present or not."""


class _Known(Struct):
    format: int
    baseline: Baseline


class Positions:
    """An owner's stored positions. Slots that are played fast have their own. A damaged file counts as none."""

    def __init__(self, folder: Path, fast: bool) -> None:
        self._folder = folder / ("positions-fast" if fast else "positions")
        self.baseline: Baseline | None = None
        """The latest that all of its roster are known to have finished."""
        with suppress(DmacError):
            self.baseline = read_json(self._folder / "baseline.json", _Known).baseline

    def adopt(self, baseline: Baseline | None) -> None:
        """Keep this baseline if it is later than the known one."""
        if baseline and latest(self.baseline, baseline) != self.baseline:
            self.baseline = baseline
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_json(self._folder / "baseline.json", _Known(FORMAT, baseline))

    def get(self, run: str) -> Position | None:
        for path in self._folder.glob(f"*-{run}.json"):
            with suppress(DmacError):
                return read_json(path, Position)
        return None

    def put(self, baseline: Baseline, position: Position, spared: str | None) -> None:
        """Store a position and delete the oldest, except that of the run `spared`."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        for path in sorted(self._folder.glob("*-*.json"))[: -_KEPT + 1]:
            if not path.stem.endswith(f"-{spared}"):
                path.unlink()
        write_json(self._folder / f"{baseline.number:012}-{baseline.run}.json", position)
