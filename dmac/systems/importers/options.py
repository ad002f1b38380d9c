"""How a file is to be read: the options of `dmac init`."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ImportOptions:
    agents: int | None = None
    per_unit: bool = False
    profiles: Path | None = None
    period_hours: float | None = None
    encoding: str | None = None
    decimal: str | None = None
