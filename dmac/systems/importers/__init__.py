"""The files that engineers have: tables of units, profiles and MATPOWER cases."""

from pathlib import Path

from dmac.systems.draft import Draft
from dmac.systems.importers.options import ImportOptions
from dmac_protocol.errors import DmacError

__all__ = ["ImportOptions", "import_file"]


def import_file(path: Path, options: ImportOptions) -> Draft:
    if path.suffix.lower() == ".m":
        from dmac.systems.importers.matpower import import_case

        if options.profiles or options.period_hours:
            raise DmacError(f"{path}: a MATPOWER case has one period of an hour; use profiles with a table")
        return import_case(path, options.agents, options.per_unit)

    from dmac.systems.importers.table import import_table

    if options.agents or options.per_unit:
        raise DmacError(f"{path}: in a table, rows with one id are one agent; drop --agents and --per-unit")
    return import_table(path, options)
