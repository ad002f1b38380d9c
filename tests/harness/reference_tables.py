"""The tables of docs/reference.md, made from the declarations in the source."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from dmac.cli import dmac
from dmac_agent.economics.agent_file import AgentSpec
from dmac_protocol import messages
from dmac_protocol import size_limits as limits
from dmac_protocol.errors import ExitStatus
from dmac_protocol.network import Network
from dmac_protocol.schema import fields_of, subtable
from dmac_topologies import MAX_EDGES

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"


def commands(group: click.Group, prefix: str = "") -> Iterator[tuple[str, click.Command]]:
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def keys(kind: type[msgspec.Struct], prefix: str = "") -> Iterator[tuple[str, ...]]:
    """A row for each key of a TOML file, and of its tables in turn: the name, the default and the meaning."""
    for key, (field, description) in fields_of(kind).items():
        if inner := subtable(field.type):
            repeated = isinstance(getattr(field.type, "type", field.type), msgspec.inspect.ListType)
            name = f"[[{prefix}{key}]]" if repeated else f"[{prefix}{key}]"
            yield f"**`{name}`**", "required" if field.required else "", description
            yield from keys(inner, f"{prefix}{key}.")
        else:
            yield f"`{prefix}{key}`", _default_of(field), description


def _default_of(field: msgspec.inspect.Field) -> str:
    if field.required:
        return "required"
    if field.default in (None, msgspec.NODEFAULT, ""):
        return ""
    return f"`{json.dumps(field.default)}`"


def table(header: tuple[str, ...], rows: object) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def tables() -> dict[str, str]:
    """Each table as Markdown, by the name that marks its place on the page."""
    wire = sorted(messages.Message.__subclasses__(), key=lambda message: message.__struct_config__.tag)
    sizes = {
        "a file's size, MB": limits.MAX_FILE_BYTES >> 20,
        "agents": limits.MAX_AGENTS,
        "agents that `dmac run` starts on one machine": limits.MAX_LOCAL_AGENTS,
        "links": MAX_EDGES,
        "units of one agent": limits.MAX_UNITS,
        "variables (about units × periods) of an agent with ramps, storage or blocks": limits.MAX_VARIABLES,
        "the same, of any other agent": limits.MAX_CLOSED_FORM_VARIABLES,
        "watched lines, limits and islands, times periods": limits.MAX_FLOWS,
        "the same, for Newton steps": limits.MAX_NEWTON_FLOWS,
        "totals in one run": limits.MAX_TOTALS,
        "slots in one settlement": limits.MAX_SETTLED_SLOTS,
        "periods": limits.MAX_PERIODS,
        "characters in an id": limits.MAX_ID_LENGTH,
        "the size of any number": int(limits.MAX_NUMBER),
    }
    return {
        "commands": table(("command", "what it does"), [(f"`{n}`", c.help.splitlines()[0]) for n, c in commands(dmac)]),
        "statuses": table(("status", "meaning"), [(int(status), status.meaning) for status in ExitStatus]),
        "network": table(("key", "default", "meaning"), keys(Network)),
        "agent": table(("key", "default", "meaning"), keys(AgentSpec)),
        "limits": table(("what", "at most"), [(what, f"{most:,}") for what, most in sizes.items()]),
        "messages": table(
            ("tag", "message", "fields"),
            [(m.__struct_config__.tag, m.__name__, ", ".join(m.__struct_fields__[1:])) for m in wire],
        ),
    }


def current_text() -> str:
    """The page, with each table between `<!-- name -->` and `<!-- end -->` made anew."""
    made = tables()
    marked = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda found: found[1] + made[found[2]] + found[3], PAGE.read_text(encoding="utf-8"))
