"""A row's values, already converted, as one table of an agent file."""

import math
import re
from itertools import accumulate
from typing import Any

from dmac.systems.importers.records import Record
from dmac_protocol.errors import DmacError

Values = dict[str, Any]

# The words for each kind. The first kind that matches wins, so pumped hydro is a battery and a wind turbine renewable.
_WORDS = {
    "battery": r"batter(?:y|ies)|storage|b?ess|pumped|li ?ion|lithium|speicher|flywheel",
    "renewable": r"renewable|solar|pv|photovoltaics?|wind|onwind|offwind|run of river|ror",
    "flexible_load": r"flexible|deferrable|shiftable",
    "grid": r"grid|utility|mains|pcc|import|connection",
    "load": r"load|demand|consumer",
    "generator": r"generator|gen(?:set)?|diesel|(?:bio|natural )?gas|coal|lignite|oil|hfo|lng|nuclear|hydro|biomass"
    r"|waste|chp|ccgt|ocgt|(?:geo)?thermal|steam|(?:micro)?turbine|engine|fuel ?cell|peaker|conventional|dispatchable",
}
# Each kind's key for each column that it takes, and the columns that it needs.
_KINDS: dict[str, tuple[dict[str, str], tuple[str, ...]]] = {
    "generator": ({key: key for key in ("c2", "c1", "c0", "pmin", "pmax", "a", "ramp", "points")}, ("c1", "pmax")),
    "renewable": ({"pmax": "available", "c1": "c1"}, ("pmax",)),
    "battery": (
        {"pmax": "power", "c1": "wear"}
        | {key: key for key in ("energy", "efficiency", "start", "end", "min_level", "end_value")},
        ("pmax", "energy"),
    ),
    "flexible_load": ({key: key for key in ("energy", "pmin", "pmax", "c2")}, ("pmax", "energy")),
    "grid": ({"buy": "buy", "sell": "sell", "import": "import_max", "export": "export_max"}, ("buy", "import")),
    "load": ({}, ()),
}


def kind_of(record: Record, values: Values) -> str:
    words = re.sub(r"[\W_\d]+", " ", record.text("kind").casefold()).strip()
    kind = next((kind for kind, pattern in _WORDS.items() if re.search(rf"\b(?:{pattern})\b", words)), None)
    if kind is None and words and re.search("kind|type", record.columns["kind"].title, re.IGNORECASE):
        raise DmacError(
            f"{record.place}: kind {record.text('kind')!r} is unknown; use generator, solar, wind, battery, flexible, "
            "grid or load, or a fuel's name"
        )
    if kind == "renewable" and any(values.get(key) for key in ("c2", "c0", "pmin", "ramp")):
        values.setdefault("c1", 0.0)
        values.setdefault("c2", 0.0)
        return "generator"
    if (
        kind == "grid"
        and not values.keys() & {"buy", "sell", "import", "export"}
        and any(values.get(key) for key in ("c2", "c0", "pmin", "ramp"))
    ):
        return "generator"
    return kind or ("grid" if "buy" in values else "generator" if values.keys() - {"a"} else "load")


def unit_table(record: Record, kind: str, values: Values) -> Values:
    keys, needed = _KINDS[kind]
    if kind == "generator":
        needed = _complete_generator(record, values)
    elif kind == "grid":
        needed += _complete_grid(values)
    elif kind == "battery":
        _complete_battery(values)
    for column in needed:
        if column not in values:
            cure = (
                "give a number"
                if column in record.columns
                else f"add that column, or name it with --column TITLE={column}"
            )
            state = "is empty" if column in record.columns else "is missing"
            raise DmacError(f"{record.place}: {column} {state}, and a {kind.replace('_', ' ')} needs it; {cure}")
    for column in sorted(values.keys() - keys.keys()):
        if values[column] != (1 if column in ("a", "efficiency") else 0):
            raise DmacError(f"{record.place}: {column} does not apply to a {kind.replace('_', ' ')}; leave it empty")
    return {"name": record.text("name")} | {key: values[column] for column, key in keys.items() if column in values}


def _complete_generator(record: Record, values: Values) -> tuple[str, ...]:
    if steps := values.pop("steps", None):
        values["points"] = _points(steps, values.get("pmax"), record.place)
        values.setdefault("pmax", values["points"][-1][0])
        return ()
    if values.get("pmax") == 0:
        return ()
    return ("c2", "c1", "pmax") if "c2" in record.columns else ("c1", "pmax")  # A forgotten c2 would make it linear.


def _points(steps: list[tuple[float, float]], pmax: object, place: str) -> list[tuple[float, float]]:
    """Steps are sizes, unless pmax shows that they are running totals."""
    sizes, prices = (list(each) for each in zip(*steps, strict=True))
    if isinstance(pmax, float) and not math.isclose(math.fsum(sizes), pmax):
        if not math.isclose(sizes[-1], pmax) or sizes != sorted(set(sizes)):
            raise DmacError(
                f"{place}: the steps neither add up to pmax nor end at it; correct them, or leave pmax empty"
            )
        sizes = [end - start for start, end in zip([0.0, *sizes], sizes, strict=False)]
    offers = [(size, price) for size, price in zip(sizes, prices, strict=True) if size]
    if not offers or min(sizes) < 0 or [price for _, price in offers] != sorted(price for _, price in offers):
        raise DmacError(f"{place}: steps need sizes above 0, and prices that do not fall; put the cheapest first")
    ends, costs = accumulate(size for size, _ in offers), accumulate(size * price for size, price in offers)
    return [(0.0, 0.0), *zip(ends, costs, strict=True)]


def _complete_grid(values: Values) -> tuple[str, ...]:
    for column, usual in (("buy", "c1"), ("import", "pmax")):
        if column not in values and usual in values:
            values[column] = values.pop(usual)
    if "export" not in values and isinstance(values.get("pmin"), float) and values["pmin"] < 0:
        values["export"] = -values.pop("pmin")
    return ("sell", "export") if values.get("export") or values.get("sell") else ()


def _complete_battery(values: Values) -> None:
    if "min_level" in values:
        values.setdefault("start", values["min_level"])
    if "pmax" in values and isinstance(values["pmax"], float) and values.get("pmin") == -values["pmax"]:
        del values["pmin"]
