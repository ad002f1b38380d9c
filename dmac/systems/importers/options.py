"""How a file is to be read: the options of `dmac init`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Frame(Protocol):
    """A pandas DataFrame, which is known by its methods so that pandas stays optional."""

    index: Any

    def to_dict(self, orient: Any) -> Any: ...

    def reset_index(self) -> "Frame": ...


Source = Path | Frame


@dataclass(frozen=True)
class ImportOptions:
    agents: int | None = None
    per_unit: bool = False
    profiles: Sequence[Source] = ()
    period_hours: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheets: Sequence[str] = ()
    columns: Sequence[tuple[str, str]] = ()
    """Each title, and what to read it as; nothing, to leave the column out."""
    horizon: int | None = None
    """For the service. The profiles may then be of any length, and the draft is left for `over_horizon` to check."""
    begins: str | None = None
    """When the first period begins, if no profile says."""
    allows_gaps: bool = False
    """Rows that are missing then have no value, and are no fault."""

    @property
    def needs_dates(self) -> bool:
        """Whether it matters when a period is, and not only how long."""
        return bool(self.horizon) or len(self.profiles) > 1
