"""A meter's register, which counts energy up. The energy between two readings is their difference."""

import re
from itertools import pairwise
from statistics import median

from dmac.systems.importers.conversion import InputColumn
from dmac.systems.importers.measures import split_title
from dmac.systems.importers.time_columns import DAY
from dmac_protocol.errors import DmacError

_SURELY_A_COUNTER = re.compile(r"(?i)counter|register|[ck]umul|z(ä|ae)hlerstand|meterstand|lifetime")
_PERHAPS_A_COUNTER = re.compile(r"(?i)reading|index|total|today|daily|meter|energy|stand")
_PER_PERIOD = re.compile(r"(?i)(?:per|/|\ba|each)\s*(?:period|interval|step|slot)")
_FEWEST_RISES = 8
_LARGEST_JUMP = 20
"""A counter that rises by this many times as much as in any other period has not counted that."""
_FAR_ABOVE = 10
"""A counter that falls from this many usual rises, and is then back in one, only lost touch with its meter."""


def is_counter(
    column: InputColumn, is_borrowed: bool, has_spans: bool, seconds: list[float], values: list[float]
) -> bool:
    """Whether a series is a meter's counter, and not each period's own value.

    Raises, to ask the user, where a rising series could be either. `has_spans` says that the rows have a start and an
    end, which a counter's seldom do.
    """
    title = column.title
    measure = column.measure
    is_energy = (measure.power, measure.time) == (1, 1)
    may_be_energy = is_energy or is_borrowed or not measure.is_stated
    if _PER_PERIOD.search(f"{title} {measure.text}") or not may_be_energy:
        return False
    kept = [values[at] for at in _without_dips(values)]
    falls = [(before, after) for before, after in pairwise(kept) if after < before]
    rises = sum(after > before for before, after in pairwise(kept))
    only_resets = all(after <= before / 2 for before, after in falls) and min(values) >= 0
    mostly_rises = rises > max(1, 2 * len(falls)) and 3 * len(kept) > 2 * len(values)
    is_rising = mostly_rises and (only_resets or rises > _FEWEST_RISES * len(falls))
    is_sure = (
        is_rising and only_resets and rises >= max(_FEWEST_RISES, 4 * len(falls)) and seconds[-1] - seconds[0] >= DAY
    )
    is_named = bool(_SURELY_A_COUNTER.search(title) or (is_rising and re.search(r"(?i)meter.?reading|index", title)))
    if is_energy and (is_named or is_sure):
        return True
    is_far_from_zero = min(values) > _FAR_ABOVE**2 * max((b - a for a, b in pairwise(values)), default=0.0)
    rises_like_one = is_rising and (is_far_from_zero or not has_spans)
    has_other_sign = is_energy or is_sure or _PERHAPS_A_COUNTER.search(title)
    if is_named or (rises_like_one and has_other_sign):
        name = split_title(title)[0]
        unit = measure.text if is_energy else "kWh"
        other = f"{unit} a period" if is_energy else "kW"
        raise DmacError(
            f"{column.place}: {title!r} could be a meter's counter, or each period's own value; say which in its "
            f"title, or with --column {f'{title}={name} ({unit} counter)'!r} or {f'{title}={name} ({other})'!r}"
        )
    return False


def _without_dips(values: list[float]) -> list[int]:
    """The places of the readings that are no passing dip.

    A logger may round a reading down, or write 0 while it has lost its meter. It then goes on from where it was.
    """
    usual = median([b - a for a, b in pairwise(values) if b > a] or [0.0])
    kept = [0]
    at = 1
    while at < len(values):
        before = values[kept[-1]]
        if values[at] < before and before > _FAR_ABOVE * usual:
            back = next(
                (x for x in range(at, len(values)) if values[x] >= before or values[x] > values[at] + usual), None
            )
            is_slight = before - values[at] < usual / 10
            is_dip = is_slight or values[at] <= before / 2
            if is_dip and back is not None and values[back] >= before:
                at = back
        kept.append(at)
        at += 1
    return kept


def rates(
    column: InputColumn, lines: list[int], seconds: list[float], values: list[float], notes: list[str]
) -> tuple[list[float], list[float]]:
    """The times of the readings that count, and the energy an hour between each and the next."""
    kept = _without_dips(values)
    dips = set(range(len(values))) - set(kept)
    kept = [
        at for at, before in zip(kept, [None, *kept], strict=False) if before is None or seconds[at] > seconds[before]
    ]
    if len(kept) < 2:
        raise DmacError(f"{column.place}: {column.title!r} is a counter, and has only one reading; give two or more")
    pairs = [(values[before], values[after]) for before, after in pairwise(kept)]
    rises = [after - before if after >= before else after for before, after in pairs]
    resets = [place for place, (before, after) in enumerate(pairs) if after < before]
    second_largest = sorted([0.0, *rises])[-2]
    for place, (before, after) in enumerate(pairs):
        is_jump = second_largest and rises[place] > max(_LARGEST_JUMP * second_largest, after / 2) and len(pairs) > 2
        rises_or_resets = after >= before or 0 <= after <= before / 2
        if is_jump or not rises_or_resets:
            what = "jumps by far more than it ever counts" if after >= before else "falls, but not to near 0"
            raise DmacError(
                f"{column.place}: line {lines[kept[place + 1]]}: the counter {column.title!r} {what}; correct that "
                "row or the one before, or split the file where the meter was changed"
            )
    lengths = [seconds[after] - seconds[before] for before, after in pairwise(kept)]
    note = f"{column.title!r} is a counter, so its differences are taken"
    if resets:
        note += f"; it starts again from 0 on {len(resets)} line(s), first line {lines[kept[resets[0] + 1]]}"
    if dips:
        note += f"; {len(dips)} reading(s) that dip are left out, first line {lines[min(dips)]}"
    if max(lengths) > 1.5 * median(lengths):
        note += f"; the longest gap is {max(lengths) / 3600:.3g} h"
    notes.append(f"{note}.")
    return [seconds[at] for at in kept], [3600 * rise / length for rise, length in zip(rises, lengths, strict=True)]
