"""The matrices of a MATPOWER case, after the statements that change them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dmac.systems.importers.matlab import CONSTANTS, NotUnderstood, evaluate, matrix_rows, statements
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_text

_COLUMN_NAMES = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "MODEL STARTUP SHUTDOWN NCOST COST",
)
COLUMN = {name: place for names in _COLUMN_NAMES for place, name in enumerate(names.split())}

_MATRICES = ("bus", "gen", "gencost", "branch")
_DISPATCH_COLUMNS = {
    "bus": {COLUMN[name] for name in ("BUS_I", "BUS_TYPE", "PD", "GS")},
    "gen": {COLUMN[name] for name in ("GEN_BUS", "GEN_STATUS", "PMAX", "PMIN")},
    "gencost": set(range(1000)) - {COLUMN["STARTUP"], COLUMN["SHUTDOWN"]},
    "branch": set[int](),
}
_EXTENSIONS = ("A", "l", "u", "N", "fparm", "H", "Cw", "userfcn")
_HARMLESS = re.compile(
    r"function\b.*|\[[\w\s,~]*]\s*=\s*idx_\w+(\(\))?|define_constants|end|endfunction|clc|clf|tic|toc"
    r"|(close|format|warning|more|echo|diary)\s+[\w\s]*|(disp|fprintf|printf|warning|addpath|run(dc)?o?pf|savecase)\s*\(.*\)",
    re.DOTALL,
)
_SIDE_EFFECTS = re.compile(r"\b(eval\w*|assignin|feval|load|run|source)\b")
_BLOCK = re.compile(r"(if|for|while|switch|try)\b")
_INDEX = r"\(\s*([^,()]+?)\s*,\s*(\[[^]]*]|[^,()]+?)\s*\)"


def read_case(path: Path) -> dict[str, list[list[float]]]:
    """Read the matrices of a .m case by name, without executing the file."""
    case = _Case()
    skipping = 0  # How many blocks deep, inside an `if` whose condition is false.
    for line, statement in statements(read_text(path)):
        try:
            if skipping:
                if skipping == 1 and statement.startswith("else"):
                    raise NotUnderstood
                if _BLOCK.match(statement):
                    skipping += 1
                elif statement in ("end", "endif", "endfor"):
                    skipping -= 1
            elif statement == "return":
                break
            elif re.match(r"if\b", statement):
                skipping = int(not evaluate(statement[2:], case.names))
            else:
                case.apply(statement)
        except (NotUnderstood, IndexError, KeyError, ValueError, TypeError):
            shown = " ".join(statement.split("[\n")[0].split())[:60]
            raise DmacError(
                f"{path}: line {line}: `{shown}` is not understood and could change the dispatch. The file is "
                "never executed; correct it, or load it in MATPOWER and write it out with savecase"
            ) from None
    return case.matrices | case.base()


class _Case:
    """The matrices and variables that a case's statements have set so far."""

    def __init__(self) -> None:
        self.matrices: dict[str, list[list[float]]] = {}
        self.names: dict[str, Any] = CONSTANTS | {name: place + 1 for name, place in COLUMN.items()}
        self._struct = "mpc."

    def base(self) -> dict[str, list[list[float]]]:
        value = self.names.get(f"{self._struct}baseMVA".replace(".", "_"))
        return {"baseMVA": [[float(value)]]} if value is not None and not np.ndim(value) else {}

    def apply(self, statement: str) -> None:
        """Take account of one statement. Raises NotUnderstood if that fails and could change the dispatch."""
        if heading := re.match(r"function\s+(?:\[?\s*(\w+)\s*]?|\[.*])\s*=", statement, re.DOTALL):
            if self.matrices:
                raise NotUnderstood
            self._struct = f"{heading[1]}." if heading[1] else ""  # Version 1 returns bare matrices.
        if re.fullmatch(r"clear(vars)?(\s+\w+)*", statement) and not self.matrices:
            self.names = _Case().names
            return
        if _HARMLESS.fullmatch(statement) and not _SIDE_EFFECTS.search(statement.partition("(")[2]):
            return
        assignment = re.fullmatch(r"([\w.]+)\s*([({].*?[)}])?\s*=(?!=)\s*(.*)", statement, re.DOTALL)
        if not assignment or _SIDE_EFFECTS.search(assignment[3]) or f"{assignment[1]}." == self._struct:
            raise NotUnderstood
        target, index, value = assignment.groups()
        name = target.removeprefix(self._struct).split(".")[0]
        if not target.startswith(self._struct) or name not in (*_MATRICES, *_EXTENSIONS):
            if name == "dcline":
                self.matrices[name] = [[]]
            self._assign_variable(target.replace(".", "_"), None if index else value)
        elif name in _EXTENSIONS:
            raise NotUnderstood
        elif index:
            self._assign_columns(name, index, value)
        elif literal := re.fullmatch(r"\[([^\[\]]*)]", value):
            self.matrices[name] = matrix_rows(literal[1], self.names)
        elif name == "branch":
            self.matrices.pop(name, None)
        else:
            raise NotUnderstood

    def _assign_variable(self, name: str, value: str | None) -> None:
        """Apply `name = value`. What cannot be worked out is forgotten, so that only a later use of it is refused."""
        try:
            self.names[name] = self._evaluate(value if value and len(value) < 1000 else "")
        except (NotUnderstood, IndexError, KeyError):
            self.names.pop(name, None)

    def _assign_columns(self, name: str, index: str, value: str) -> None:
        """Apply `mpc.name(rows, columns) = value`.

        What cannot be worked out becomes NaN, or for branches is dropped, unless the dispatch depends on it.
        """
        found = re.fullmatch(_INDEX, index)
        rows = self.matrices.get(name, [])
        try:
            if not found or re.fullmatch(r"\[\s*]", value):
                raise NotUnderstood
            columns = self._places(found[2])
        except NotUnderstood:
            if name != "branch":
                raise
            self.matrices.pop(name, None)
            return
        bearing = _DISPATCH_COLUMNS[name].intersection(columns)
        try:
            rows = rows if found[1] == ":" else [rows[place] for place in self._places(found[1])]
            values = np.broadcast_to(self._evaluate(value), (len(rows), len(columns)))
        except (NotUnderstood, LookupError):
            if bearing:
                raise
            values = np.full((len(rows), len(columns)), np.nan)
        if bearing and (np.isnan(values).any() or any(max(bearing) >= len(row) for row in rows)):
            raise NotUnderstood
        for row, new in zip(rows, values.tolist(), strict=True):
            for column, cell in zip(columns, new, strict=True):
                if column < len(row):
                    row[column] = cell

    def _places(self, text: str) -> list[int]:
        """The places, from 0, that a MATLAB index such as `[PD QD]` or `3:5` names."""
        places: list[float] = []
        for item in text.strip("[]").replace(",", " ").split():
            first, *last = (float(evaluate(end, self.names)) for end in item.split(":"))
            if last and not (len(last) == 1 and first <= last[0] <= first + 100):
                raise NotUnderstood
            places += [first + step for step in range(int(last[0] - first) + 1)] if last else [first]
        if not all(place >= 1 and place.is_integer() for place in places):
            raise NotUnderstood
        return [int(place) - 1 for place in places]

    def _evaluate(self, text: str) -> Any:
        names = dict(self.names)

        def lookup(found: re.Match[str]) -> str:
            rows = self.matrices[found[1]]
            rows = rows if found[2] == ":" else [rows[place] for place in self._places(found[2])]
            columns = self._places(found[3])
            cells = np.array([[row[column] for column in columns] for row in rows])
            names[f"_{found.start()}"] = cells.item() if cells.size == 1 else cells
            return f"_{found.start()}"

        text = re.sub(rf"\b{re.escape(self._struct)}(bus|gencost|gen|branch)\s*{_INDEX}", lookup, text)
        return evaluate(re.sub(r"(?<=[A-Za-z])\.(?=[A-Za-z])", "_", text), names)
