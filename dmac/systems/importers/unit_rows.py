"""A row's values, already converted, as one table of an agent file."""

import re

from dmac.systems.importers.records import UnitRecord
from dmac_agent.units import KINDS
from dmac_agent.units.base.table import Values
from dmac_protocol.errors import DmacError, name_some

LOAD = "load"
"""A row that has a demand and no unit."""

_WORDS = {name: kind.words for name, kind in KINDS.items() if kind.columns} | {LOAD: (5, r"load|demand|consumer")}


def kind_of(record: UnitRecord, values: Values) -> str:
    """The kind of unit in a row: by the words in its kind column, or else by the values that it has."""
    words = re.sub(r"[\W_\d]+", " ", record.text("kind").casefold()).strip()
    named = [name for name, (_, pattern) in _WORDS.items() if re.search(rf"\b(?:{pattern})\b", words)]
    kind = min(named, key=_WORDS.__getitem__, default=None)
    if kind is None and words and re.search("kind|type", record.columns["kind"].title, re.IGNORECASE):
        known = name_some([name.replace("_", " ") for name in _WORDS], len(_WORDS))
        raise DmacError(f"{record.place}: kind {record.text('kind')!r} is unknown; use {known}, or a source's name")
    if kind in KINDS:
        return KINDS[kind].kind_for(values)
    if kind:
        return kind
    if "buy" in values:
        return "grid"
    return "generator" if values.keys() - {"a"} else LOAD


def unit_table(record: UnitRecord, kind: str, values: Values) -> Values:
    """The row's values under the agent file's keys. Raises if one is missing, or does not apply to this kind."""
    keys = KINDS[kind].columns if kind in KINDS else {}
    needed = KINDS[kind].complete(values, record.columns, record.place) if kind in KINDS else ()
    for column in needed:
        if column not in values:
            if column in record.columns:
                state = "is empty"
                cure = "give a number"
            else:
                state = "is missing"
                cure = f"add that column, or name it with --column TITLE={column}"
            raise DmacError(f"{record.place}: {column} {state}, and a {kind.replace('_', ' ')} needs it; {cure}")
    for column in sorted(values.keys() - keys.keys()):
        if values[column] != (1 if column == "a" or column.endswith("efficiency") else 0):
            raise DmacError(f"{record.place}: {column} does not apply to a {kind.replace('_', ' ')}; leave it empty")
    return {"name": record.text("name")} | {key: values[column] for column, key in keys.items() if column in values}
