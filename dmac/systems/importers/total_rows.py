"""Rows that only sum up other rows."""

import math
import re
from collections.abc import Iterable, Sequence

_WORD = r"(?:(?:grand|sub|overall|daily|system)[- ]?)?(?:totals?|sums?|summe|gesamt|average|avg|mean|median|σ|∑)"
_STATISTIC = r"min(?:imum)?|max(?:imum)?|peak|std|stdev|count"
_EXACT = re.compile(rf"{_WORD}(?: (?:system )?(?:demand|load|capacity))?\W*|system (?:demand|load)", re.IGNORECASE)
_LOOSE = re.compile(rf"(?<![a-z0-9])(?:{_WORD})(?![a-z0-9])", re.IGNORECASE)


def is_summary_label(text: str) -> bool:
    return _EXACT.fullmatch(text) is not None


def may_be_summary_label(text: str) -> bool:
    """Whether a label has a word such as `total`.

    `North total` is a summary, and `Total Energies` is an owner; only the numbers can tell.
    """
    return is_summary_label(text) or _LOOSE.search(text) is not None


def is_statistic_label(text: str) -> bool:
    """Whether a label has a word such as `total`, `max` or `peak`. Among times, any such word marks a summary."""
    return may_be_summary_label(text) or re.match(rf"(?i)(?:daily )?(?:{_STATISTIC})\b", text) is not None


def sums_up(value: float, others: Iterable[float]) -> bool:
    """Whether it is their sum or their mean, as rounded for display."""
    values: Sequence[float] = list(others)
    total = math.fsum(values)
    return bool(values) and any(
        math.isclose(value, each, rel_tol=5e-3, abs_tol=1e-9) for each in (total, total / len(values))
    )
