"""How a kind is written as a row of a table of units."""

from typing import Any, Literal, NamedTuple

Quantity = Literal[
    "power",
    "energy",
    "price",
    "curvature",
    "rate",
    "ramp",
    "share",
    "number",
    "peak price",
    "loss",
    "temperature",
    "heat capacity",
    "heat loss",
    "time",
    "text",
]
Values = dict[str, Any]
"""A row's values by column, in MW, MWh and $/MWh."""


class Column(NamedTuple):
    """A column of a table of units, and the titles under which it may stand.

    Titles are in lower case, and apart by spaces. A loose one counts only where no usual one stands.
    """

    quantity: Quantity | None
    titles: str = ""
    loose_titles: str = ""
    share_of: str = ""
    """The column of which a value may be given as a per cent."""


def is_like_a_generator(values: Values) -> bool:
    return any(values.get(column) for column in ("c2", "c0", "pmin", "ramp"))
