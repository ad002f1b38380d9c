"""A table of profiles: one row a period, one named column a profile."""

import math
from itertools import pairwise
from pathlib import Path

from dmac.systems.importers.columns import plain, refuse_other_units
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.sheets import read_sheet
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.limits import MAX_PERIODS

_CLOCK_TITLES = ("hour", "period", "t", "time", "step")


def read_profiles(
    path: Path, names: set[str], encoding: str | None, decimal: str | None
) -> tuple[dict[str, list[float]], list[str]]:
    """The profiles among `names` that the table has, and the titles of its unused columns."""
    by_plain = {plain(name): name for name in names if plain(name)}

    def name_of(title: str) -> str | None:
        return title if title in names else by_plain.get(plain(title))

    def score(cells: list[str]) -> int:
        is_unit_row = any(cell.replace(".", "").replace(",", "").isdigit() and not name_of(cell) for cell in cells)
        return 0 if is_unit_row else sum(name_of(cell) is not None for cell in cells)

    sheet = read_sheet(path, encoding, score, f"the profiles ({name_some(sorted(names), 4)})")
    if len(sheet.rows) > MAX_PERIODS:
        raise DmacError(f"{path}: {len(sheet.rows)} periods pass the limit of {MAX_PERIODS}; keep one row a period")
    used = {place: name for place, title in enumerate(sheet.header) if (name := name_of(title))}
    number = NumberReader(sheet, used, decimal)
    profiles: dict[str, list[float]] = {}
    for place, name in used.items():
        refuse_other_units(sheet, sheet.header[place])
        if name in profiles:
            raise DmacError(f"{path}: two columns are called {name!r}; keep one")
        profiles[name] = []
        for line, cells in sheet.rows:
            value = number(cells[place]) if place < len(cells) and not any(cells[len(sheet.header) :]) else None
            if value is None or not math.isfinite(value) or plain(str(cells[0])) in ("total", "sum"):
                raise DmacError(f"{path}: line {line}: {name} is not a period's number; give one, or remove the row")
            profiles[name].append(value)
    clocks = [place for place, title in enumerate(sheet.header) if plain(title) in _CLOCK_TITLES and place not in used]
    for place in clocks:
        times = [number(cells[place]) if place < len(cells) else None for _, cells in sheet.rows]
        steps = {round(b - a, 6) for a, b in pairwise(times) if a is not None and b is not None}
        if len(steps) > 1 or min(steps, default=1) <= 0:
            raise DmacError(f"{path}: {sheet.header[place]} does not rise evenly; sort the rows, one a period")
    return profiles, [title for place, title in enumerate(sheet.header) if title and place not in (*used, *clocks)]
