"""The columns of a table of units, and the names that people give them."""

import difflib
import re

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.measures import measure_of, plain, split_title
from dmac.systems.importers.sheets import InputSheet
from dmac_agent.units import KINDS
from dmac_agent.units.base.table import Column, Quantity
from dmac_protocol.errors import DmacError

COLUMNS = {
    "id": Column(None, "agent agentid owner microgrid microgridid mg"),
    "name": Column(
        None, "unit unitname unitid label", "gen genid generator generatorid genno unitno plant asset site no index"
    ),
    "kind": Column(None, "type unittype", "fuel fueltype technology tech carrier"),
    "on": Column(None, "inservice", "status active enabled online isactive genstatus"),
    "off": Column(None, "outofservice", "outage disabled offline"),
    "c2": Column("curvature", "quadratic quad quadraticcost cost2", "marginalcostquadratic cp2"),
    "c1": Column("price", "linear linearcost marginalcost cost1", "price cost variablecost srmc cp1"),
    "pmin": Column(
        "power", "min minimum minpower minoutput pgmin xmin", "minp mingen mincapacity minload minstable", "pmax"
    ),
    "pmax": Column(
        "power", "max maximum maxpower maxoutput capacity pgmax xmax", "maxp maxgen pnom power rating ratedpower"
    ),
    "demand": Column("power", "load pd", "consumption systemdemand totaldemand systemload totalload"),
    "energy": Column("energy", "", "energycapacity storagecapacity emax maxe"),
} | {name: column for kind in KINDS.values() for name, column in kind.own_columns.items()}
TEXTS = {name: column.quantity for name, column in COLUMNS.items() if column.quantity in ("time", "text")}
MAY_VARY = {name for kind in KINDS.values() for name, key in kind.columns.items() if key in kind.profiles}
MAY_VARY.add("demand")

_USUAL = {title: name for name, column in COLUMNS.items() for title in (plain(name), *column.titles.split())}
_LOOSE = {title: name for name, column in COLUMNS.items() for title in column.loose_titles.split()}
_STEPS: dict[str, Quantity] = {"step": "power", "price": "price"}
_STEP_TITLES = {
    "step": re.compile(r"(?:offer)?(?:step|block|band|segment|quantity|qty|q|[km]w)(\d\d?)(?:size|quantity)?"),
    "price": re.compile(r"(?:offer|step|block|band|segment)?(?:price(\d\d?)|(\d\d?)price)"),
}
_LIKE_A_COST = re.compile(r"[a-z]\d?|alpha|beta|gamma|.*(cost|coef|quad|square|const|min|lower).*")
_LIKE_A_LIMIT = re.compile(
    r"(?<![a-z])(?:p?(?:max|min)(?:imum|imal)?|[pe](?:max|min)\w*|limit|cap|so[ce]|dod|depth|(?:dis)?charg\w+|efficiency|eta"
    r"|loss(?:es)?|ramp\w*|reserve|rate[d]?|usable|capacity|power|inverter)(?![a-z])"
)
_OF_NO_BEARING = re.compile(
    r"(?<![a-z])(?:q|v|vm|u|kv|[km]?var|volt\w*|reactive|angle|factor|interest|outage)(?![a-z])"
)
_HEADER = "id,c2,c1,c0,pmin,pmax,demand"


def quantity_of(column: str) -> Quantity | None:
    """What a known column measures; None for a column that holds no numbers."""
    if column in TEXTS:
        return None
    return COLUMNS[column].quantity if column in COLUMNS else _STEPS[column.rstrip("0123456789")]


def _by_usual_title(title: str) -> str | None:
    name = plain(title)
    measure = measure_of(split_title(title)[1])
    if name == "capacity" and (measure.power, measure.time, measure.kelvin) == (1, 1, 0):
        return "energy"
    if measure.kelvin < 0 and name in ("capacity", "loss"):
        return f"heat_{name}"
    return _USUAL.get(name)


def _by_loose_title(title: str) -> str | None:
    name = plain(title)
    for side, pattern in _STEP_TITLES.items():
        if found := pattern.fullmatch(name):
            return f"{side}{int(found[found.lastindex or 1])}"
    return _LOOSE.get(name)


def known_titles(cells: list[str]) -> int:
    """How many known columns these cells name, or 0 if they cannot be the header of a table of units.

    A header has a title that says whose row it is, or several others; a table of profiles has neither.
    """
    columns = {_by_usual_title(cell) or _by_loose_title(cell) for cell in cells} - {None}
    return len(columns) if len(columns) > (1 if columns & {"id", "name"} else 3) else 0


def find_columns(sheet: InputSheet) -> tuple[dict[str, int], list[int]]:
    """Where each known column stands, and where the others do."""
    places: dict[str, int] = {}
    for pick in (_by_usual_title, _by_loose_title):
        taken = dict(places)
        for at, title in enumerate(sheet.header):
            column = pick(title)
            if column is None or column in taken or at in taken.values():
                continue
            if column in places and (pick is _by_usual_title or quantity_of(column)):
                raise DmacError(
                    f"{sheet.place}: {sheet.written[places[column]]!r} and {sheet.written[at]!r} both mean {column}; "
                    f"keep one, or leave one out with --column {sheet.written[at] + '='!r}"
                )
            places.setdefault(column, at)
    if "id" not in places and "name" in places:
        places["id"] = places.pop("name")
    if "step1" not in places or "price1" not in places:
        places = {column: at for column, at in places.items() if column in COLUMNS}
    unknown = [at for at, title in enumerate(sheet.written) if title and at not in places.values()]
    _ask_about_letters(sheet, places)
    _ask_about_unknown(sheet, places, unknown)
    return places, unknown


def _ask_about_letters(sheet: InputSheet, places: dict[str, int]) -> None:
    """Refuse columns called a and b, which could be a cost's coefficients in either order."""
    letters = [plain(title) for title in sheet.header]
    if "a" in letters and "b" in letters and letters.index("a") not in sheet.settled:
        has_costs = "c1" in places
        cure = (
            "if they are not about cost, leave them out with --column a= --column b= --column c=; if a does scale the "
            "unit's supply, say --column a=a"
            if has_costs
            else "for a + b·P + c·P², give --column a=c0 --column b=c1 --column c=c2; for a·P² + b·P + c, give "
            "--column a=c2 --column b=c1 --column c=c0"
        )
        raise DmacError(f"{sheet.place}: the columns a, b and c can be read in more ways than one: {cure}")


def _looks_like_a_limit(sheet: InputSheet, at: int, places: dict[str, int]) -> bool:
    """Whether an unknown column may limit a unit: by its words or its unit, if it has a number in some unit's row."""
    title = sheet.header[at]
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", title).casefold()
    measure = measure_of(split_title(title)[1])
    is_size = measure.power > 0 and not measure.is_foreign
    if not (is_size or _LIKE_A_LIMIT.search(words)) or _OF_NO_BEARING.search(words):
        return False
    sizes = [sheet.column(place) for column, place in places.items() if column != "demand" and quantity_of(column)]
    return any(
        re.search(r"\d", text_of(cell)) and any(x != "" for x in rest)
        for cell, *rest in zip(sheet.column(at), *sizes, strict=True)
    )


def _ask_about_unknown(sheet: InputSheet, places: dict[str, int], unknown: list[int]) -> None:
    """Refuse an unknown column that may be a known one under another name, and a table with no ids."""
    missing = [column for column in COLUMNS if column not in places]
    for at in unknown:
        name = plain(sheet.header[at])
        title = sheet.written[at]
        if at in sheet.settled and name:
            raise DmacError(f"{sheet.place}: --column reads {title!r} as {name!r}; choose from {', '.join(missing)}")
        close = difflib.get_close_matches(name, [column for column in missing if len(column) > 3], 1, 0.78)
        # Beside a column of numbers that is not understood, a missing one may be the same under another name.
        if _LIKE_A_COST.fullmatch(name) and any(re.search("[1-9]", text_of(cell)) for cell in sheet.column(at)):
            close += [column for column in ("c1", "c2", "c0", "pmin") if column in missing and "pmax" in places]
        if close:
            raise DmacError(
                f"{sheet.place}: unknown column {title!r}; did you mean {close[0]!r}? Say what it is, as in "
                f"--column {f'{title}={close[0]}'!r}, or leave it out with --column {title + '='!r}"
            )
        if _looks_like_a_limit(sheet, at, places):
            close = difflib.get_close_matches(name, missing, 1, 0.5) or ["NAME"]
            raise DmacError(
                f"{sheet.place}: {title!r} looks like a limit of a unit, and the plan could break it if it were left "
                f"out. Say what it is, as in --column {f'{title}={close[0]}'!r}, or leave it out with "
                f"--column {title + '='!r}"
            )
    if "id" not in places:
        raise DmacError(
            f"{sheet.place}: no column says whose each row is; the header is {_HEADER}, or use --column TITLE=id"
        )
