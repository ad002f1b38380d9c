"""Typed files. A field's type, range, default and description are declared once, on its table."""

import difflib
import json
import re
import tomllib
from functools import cache
from itertools import starmap
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta

from dmac_protocol.errors import DmacError
from dmac_protocol.files import UNDECODED, read_bytes, read_text, write_durably
from dmac_protocol.size_limits import MAX_NUMBER

FORMAT = 1

Number = Annotated[float, Meta(ge=-MAX_NUMBER, le=MAX_NUMBER)]
NonNegative = Annotated[float, Meta(ge=0, le=MAX_NUMBER)]
Positive = Annotated[float, Meta(ge=1 / MAX_NUMBER, le=MAX_NUMBER)]
Format = Annotated[int, Meta(description="Format version; 1")]

_PLAIN_WORDS = {
    "`float`": "a finite number",
    "`float | array`": "a number or a list of numbers",
    "`float | null`": "a number",
    "`int`": "an integer",
    "`str`": "text",
    "`object`": "a table",
    "`array`": "a list",
    "enum ": "",
    "1000000000000.0": "1e12",
}


def doc(text: str) -> Meta:
    return Meta(description=text)


class Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a TOML file that users type."""


T = TypeVar("T", bound=msgspec.Struct)


def read_toml(path: Path, kind: type[T]) -> T:
    try:
        data = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise DmacError(
            f"{path}: not valid TOML: {error}. Write `key = value`, with text in straight quotes "
            "and a point as the decimal mark"
        ) from None
    if UNDECODED in repr(data):
        raise DmacError(f"{path}: some text is in an unknown encoding; save the file as UTF-8")
    _check_format(data.get("format"), path)
    return convert(data, kind, str(path))


def essence(value: Any, spelled_out: tuple[str, ...] = ()) -> Any:
    """Plain data, less every key at its default. Keys that later releases add thus leave digests as they were."""
    if isinstance(value, list) and value and isinstance(value[0], Table):
        return [essence(item) for item in value]
    if not isinstance(value, Table):
        return value
    data = {}
    for name, key, default in _defaults(type(value)):
        item = getattr(value, name)
        if key in spelled_out:
            fields = msgspec.structs.asdict(item)
            data[key] = {field: setting for field, setting in fields.items() if setting not in (None, [])}
        elif item != default:
            data[key] = essence(item)
    return data


@cache
def _defaults(kind: type[Table]) -> list[tuple[str, str, object]]:
    return [
        (field.name, field.encode_name, field.default_factory() if callable(field.default_factory) else field.default)
        for field in msgspec.structs.fields(kind)
    ]


def toml_bytes(table: Table, heading: str, spelled_out: tuple[str, ...] = ()) -> bytes:
    """The file's text. The subtables in `spelled_out` show their defaults too, ready to be edited.

    TOML writers inline short tables, beside which a `[[generator]]` that the user adds is an error.
    """
    top = [f"# {heading}"]
    sections = []
    for key, value in essence(table, spelled_out).items():
        if isinstance(value, dict):
            sections += ["", f"[{key}]", *starmap(_assignment, value.items())]
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            for entry in value:
                sections += ["", f"[[{key}]]", *starmap(_assignment, entry.items())]
        else:
            top.append(_assignment(key, value))
    return "\n".join([*top, *sections, ""]).encode()


def _assignment(key: str, value: object) -> str:
    def literal(item: object) -> str:  # JSON's strings, numbers and arrays are TOML's too, but for DEL.
        if isinstance(item, dict):
            return f"{{ {', '.join(starmap(_assignment, item.items()))} }}"
        return json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")

    if isinstance(value, list) and value:
        has_tables = isinstance(value[0], dict)
        has_many_rows = isinstance(value[0], list | tuple) and len(value) > 3
        if has_tables or has_many_rows:
            return "\n".join([f"{key} = [", *(f"  {literal(row)}," for row in value), "]"])
    return f"{key} = {literal(value)}"


def read_json(path: Path, kind: type[T]) -> T:
    """Read a file that dmac itself wrote, which may be of any size."""
    data = read_bytes(path, limit=None)
    try:
        _check_format(msgspec.json.decode(data, type=_Versioned).format, path)
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise DmacError(f"{path}: the file is damaged; restore it from a backup") from None


class _Versioned(msgspec.Struct):
    format: int


def write_json(path: Path, record: msgspec.Struct) -> None:
    text = bytearray()
    msgspec.json.Encoder().encode_into(record, text)
    text += b"\n"
    write_durably(path, text)


def _check_format(version: object, path: Path) -> None:
    if isinstance(version, int) and version != FORMAT:
        raise DmacError(f"{path}: format is {version}, and this release reads {FORMAT}; upgrade diff-dmac")


def convert(data: object, kind: type[T], source: str) -> T:
    """Check plain data against a table's type. An error names the `source`, the key and a cure."""
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise DmacError(f"{source}: {_explain(str(error), kind)}") from None


def fields_of(kind: type[msgspec.Struct]) -> dict[str, tuple[msgspec.inspect.Field, str]]:
    """Each key of a table, with its description."""
    info = msgspec.inspect.type_info(kind)
    assert isinstance(info, msgspec.inspect.StructType)
    return {field.encode_name: (field, _description(field.type)) for field in info.fields}


def _description(info: msgspec.inspect.Type) -> str:
    described = isinstance(info, msgspec.inspect.Metadata) and info.extra_json_schema
    return str(described["description"]) if described else ""


def subtable(info: Any) -> type[msgspec.Struct] | None:
    """The table type inside a field's type, through lists and options."""
    if isinstance(info, msgspec.inspect.StructType):
        return info.cls
    inner = [getattr(info, "type", None), getattr(info, "item_type", None), *getattr(info, "types", ())]
    return next(filter(None, (subtable(each) for each in inner if each)), None)


def _explain(message: str, kind: type[msgspec.Struct]) -> str:
    """Turn msgspec's message into a cause and a cure in plain words."""
    problem, _, location = message.partition(" - at `$")
    place = re.sub(r"\[(\d+)]", lambda index: f" #{int(index[1]) + 1}", location.strip(".`"))
    fields = fields_of(kind)
    description = ""
    for key in re.findall(r"[A-Za-z_]\w*", location):
        field, description = fields[key]
        if inner := subtable(field.type):
            fields = fields_of(inner)
    inside = f" in {place}" if place else ""
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        close = difflib.get_close_matches(unknown[1].lower(), fields, 1)
        cure = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(fields)}"
        if place and unknown[1] in fields_of(kind):
            cure = "move it to the top of the file, above the first table"
        return f"unknown key {unknown[1]!r}{inside}; {cure}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"{missing[1]} is missing{inside}; add it ({fields[missing[1]][1]})"
    for technical, plain in _PLAIN_WORDS.items():
        problem = problem.replace(technical, plain)
    return f"{place}: {problem[0].lower()}{problem[1:]}; correct it ({description or 'a table'})"
