"""The columns of a table of units, and the names that people give them."""

import difflib
import re

from dmac.systems.importers.sheets import Sheet
from dmac_protocol.errors import DmacError

ALIASES = {
    "id": "agent agentid owner microgrid microgridid mg",
    "name": "unit unitname unitid label",
    "kind": "type unittype",
    "c2": "quadratic quad quadraticcost cost2",
    "c1": "linear linearcost marginalcost cost1",
    "c0": "constant fixedcost noloadcost cost0",
    "pmin": "min minimum minpower minoutput pgmin xmin",
    "pmax": "max maximum maxpower maxoutput capacity pgmax xmax",
    "demand": "load pd",
    "a": "coupling",
    "ramp": "ramplimit",
    "energy": "",
    "efficiency": "eff",
    "start": "startlevel",
    "end": "endlevel",
}
_BY_ALIAS = {alias: column for column, aliases in ALIASES.items() for alias in (column, *aliases.split())}
_REQUIRED = ("id", "c1", "pmax", "demand")
_USUAL = ("c2", "c0", "pmin")
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$|[\s_]+(?:[kmg]wh?)$", re.IGNORECASE | re.DOTALL)


def plain(title: str) -> str:
    """A title without its unit, case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", title).casefold())


def refuse_other_units(sheet: Sheet, title: str) -> None:
    unit = _UNIT.search(title)
    if unit and re.search(r"(?<![a-z])([kg]?wh?|p\.?u)(?![a-z])", unit[0], re.IGNORECASE):
        raise DmacError(f"{sheet.path}: the column {title!r} is not in MW or MWh; convert it, and its title")


def known_titles(cells: list[str]) -> int:
    count = len({_BY_ALIAS.get(plain(cell)) for cell in cells} - {None})
    return count if count > 1 else 0


def find_columns(sheet: Sheet) -> tuple[dict[str, int], list[str]]:
    """Where each known column stands, and the titles of the others."""
    places: dict[str, int] = {}
    unknown = []
    for place, title in enumerate(sheet.header):
        column = _BY_ALIAS.get(plain(title))
        if column in places:
            raise DmacError(
                f"{sheet.path}: {sheet.header[places[column]]!r} and {title!r} both mean {column}; keep one"
            )
        if column:
            refuse_other_units(sheet, title)
            places[column] = place
        elif title:
            unknown.append(title)
    if "id" not in places and "name" in places:
        places["id"] = places.pop("name")
    for title in unknown:
        close = difflib.get_close_matches(plain(title), [name for name in ALIASES if name not in places], 1, 0.75)
        if close:
            raise DmacError(f"{sheet.path}: unknown column {title!r}; did you mean {close[0]!r}? If not, remove it")
    # Beside a column that is not understood, a missing one may be the same under another name.
    for column in (*_REQUIRED, *(_USUAL if unknown else ())):
        if column not in places:
            raise DmacError(
                f"{sheet.path}: the column {column!r} is missing; the header is id,c2,c1,c0,pmin,pmax,demand, "
                "for a cost of c2·x² + c1·x + c0"
            )
    return places, unknown
