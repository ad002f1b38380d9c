"""A meter's register, which counts energy up. The energy between two readings is their difference."""

import re
from itertools import pairwise
from statistics import median

from dmac.systems.importers.conversion import Column
from dmac.systems.importers.measures import split_title
from dmac.systems.importers.time_columns import DAY
from dmac_protocol.errors import DmacError

_SURELY = re.compile(r"(?i)counter|register|[ck]umul|z(ä|ae)hlerstand|meterstand|lifetime")
_PERHAPS = re.compile(r"(?i)reading|index|total|today|daily|meter|energy|stand")
_NOT = re.compile(r"(?i)(?:per|/|\ba|each)\s*(?:period|interval|step|slot)")
_FEWEST_RISES = 8
_LARGEST_JUMP = 20
"""After a reset, a counter cannot show this many times its largest other rise."""


def is_counter(column: Column, is_borrowed: bool, seconds: list[float], values: list[float]) -> bool:
    """It asks where a rising series could be either."""
    title, measure = column.title, column.measure
    is_energy = (measure.power, measure.time) == (1, 1)
    if _NOT.search(f"{title} {measure.text}") or not (is_energy or is_borrowed or not measure.is_stated):
        return False
    falls = [(before, after) for before, after in pairwise(values) if after < before]
    rises = sum(after > before for before, after in pairwise(values))
    only_resets = all(after <= before / 2 for before, after in falls) and min(values) >= 0
    is_rising = only_resets and rises > 2 * len(falls) and rises > 1
    is_sure = is_rising and rises >= max(_FEWEST_RISES, 4 * len(falls)) and seconds[-1] - seconds[0] >= DAY
    is_named = bool(_SURELY.search(title) or (is_rising and re.search(r"(?i)meter.?reading|index", title)))
    if is_energy and (is_named or is_sure):
        return True
    if is_named or (is_rising and (is_energy or is_sure or _PERHAPS.search(title))):
        name, unit = split_title(title)[0], measure.text if is_energy else "kWh"
        other = f"{unit} a period" if is_energy else "kW"
        raise DmacError(
            f"{column.place}: {title!r} could be a meter's counter, or each period's own value; say which in its "
            f"title, or with --column {f'{title}={name} ({unit} counter)'!r} or {f'{title}={name} ({other})'!r}"
        )
    return False


def rates(
    column: Column, lines: list[int], seconds: list[float], values: list[float], notes: list[str]
) -> tuple[list[float], list[float]]:
    """The times of the readings that count, and the energy an hour between each and the next."""
    # A logger that loses touch with the meter writes a low value, and then goes on from where it was.
    dips = {at for at in range(1, len(values) - 1) if values[at] < values[at - 1] <= values[at + 1]}
    kept = [at for at in range(len(values)) if at not in dips and (not at or seconds[at] > seconds[at - 1])]
    if len(kept) < 2:
        raise DmacError(f"{column.place}: {column.title!r} is a counter, and has only one reading; give two or more")
    rises = [values[after] - values[before] for before, after in pairwise(kept)]
    largest, resets = max(rises), [place for place, rise in enumerate(rises) if rise < 0]
    for place in resets:
        before, after = values[kept[place]], values[kept[place + 1]]
        if after > before / 2 or after > _LARGEST_JUMP * largest or after < 0:
            raise DmacError(
                f"{column.place}: line {lines[kept[place + 1]]}: the counter {column.title!r} falls, but not to near "
                "0; correct the row, or split the file where the meter was changed"
            )
        rises[place] = after
    lengths = [seconds[after] - seconds[before] for before, after in pairwise(kept)]
    note = f"{column.title!r} is a counter, so its differences are taken"
    note += (
        f"; it starts again from 0 on {len(resets)} line(s), first line {lines[kept[resets[0] + 1]]}" if resets else ""
    )
    note += f"; {len(dips)} reading(s) that dip are left out, first line {lines[min(dips)]}" if dips else ""
    note += f"; the longest gap is {max(lengths) / 3600:.3g} h" if max(lengths) > 1.5 * median(lengths) else ""
    notes.append(f"{note}.")
    return [seconds[at] for at in kept], [3600 * rise / length for rise, length in zip(rises, lengths, strict=True)]
