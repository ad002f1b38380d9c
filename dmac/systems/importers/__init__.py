"""The files that engineers have: tables of units, profiles and MATPOWER cases."""

from pathlib import Path

from dmac.systems.draft import Draft
from dmac.systems.importers.options import ImportOptions, Source
from dmac_protocol.errors import DmacError

__all__ = ["ImportOptions", "import_file"]


def import_file(source: Source, options: ImportOptions) -> Draft:
    """Read a MATPOWER case (.m, .mat), or else a table of units."""
    if isinstance(source, Path) and source.suffix.lower() in (".m", ".mat"):
        from dmac.systems.importers.matpower import import_case

        has_table_options = options.profiles or options.period_hours or options.sheets or options.columns
        if has_table_options:
            raise DmacError(
                f"{source}: a MATPOWER case has one period of an hour; --profiles, --period-hours, --sheet and "
                "--column go with a table"
            )
        return import_case(source, options.agents, options.per_unit)

    from dmac.systems.importers.table import import_table

    if options.agents or options.per_unit:
        raise DmacError("in a table, rows with one id are one agent; drop --agents and --per-unit")
    return import_table(source, options)
