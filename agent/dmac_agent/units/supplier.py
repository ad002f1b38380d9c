"""A member's own contract with a supplier, for all that passes its meter and is not shared."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Annotated, Self

from msgspec.structs import replace

from dmac_agent.units.base.table import Values
from dmac_agent.units.base.unit import Context, Profile, series
from dmac_agent.units.grid import Grid
from dmac_protocol.schema import doc

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

NO_LIMIT = 1e9
"""MW."""
_ROOM = 1.25
"""A meter's range is this much wider than its owner can use, so that an interior point has room."""


class Supplier(Grid, frozen=True, kw_only=True):
    """Its output is what the meter imports, from the supplier and the other members together."""

    import_max: Annotated[Profile, doc("The most that the meter may import, MW; the default is no limit")] = NO_LIMIT
    export_max: Annotated[Profile, doc("The most that the meter may export, MW; the default is no limit")] = NO_LIMIT

    kind = "supplier"
    rating = ""
    is_meter = True
    may_be_infinite = {}
    words = 0, r"suppliers?|retailer|lieferant|leverancier|fournisseur"
    own_columns = {}

    @property
    def links_periods(self) -> bool:
        """Its owner always needs a solver, and the community always a search for linked periods."""
        return True

    def firm_supply(self, periods: int, hours: float) -> None:
        return None

    def sized_for(self, least_import: Sequence[float], most_import: Sequence[float]) -> Self:
        """The same contract, with limits no wider than its owner can use."""
        periods = len(most_import)
        imports = zip(series(self.import_max, periods), most_import, strict=True)
        exports = zip(series(self.export_max, periods), least_import, strict=True)
        return replace(
            self,
            import_max=[min(limit, _ROOM * max(most, 0.0)) for limit, most in imports],
            export_max=[min(limit, _ROOM * max(-least, 0.0)) for limit, least in exports],
        )

    def matrices(self, context: Context) -> "UnitMatrices":
        part = super().matrices(context)
        part.has_range = False
        return part

    @classmethod
    def kind_for(cls, values: Values) -> str:
        return cls.kind

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        super().complete(values, header, place)
        for column in ("import", "export"):
            if isinstance(values.get(column), float) and values[column] >= NO_LIMIT:
                del values[column]
        return ("buy",)
