"""The units in which people see a system. Files and JSON stay in MW, MWh and a price per MWh."""

from typing import Annotated, Literal, Self

from msgspec import Meta
from msgspec.structs import replace

from dmac_protocol.schema import Table, doc


class Display(Table, frozen=True):
    power: Annotated[Literal["kW", "MW"] | None, doc("`kW` or `MW`; if unset, kW for a system under 1 MW")] = None
    price_per: Annotated[Literal["kWh", "MWh"], doc("`kWh` or `MWh`")] = "MWh"
    currency: Annotated[str, Meta(pattern=r"^[^\s<>&\x00-\x1f]{1,8}$", description="Its sign or code")] = "$"

    def for_size(self, megawatts: float) -> Self:
        """This display, with a unit of power that suits a system of that size if none is set."""
        return replace(self, power=self.power or ("kW" if 0 < megawatts < 1 else "MW"))

    def unit(self, quantity: str = "power") -> str:
        power = self.power or "MW"
        units = {"power": power, "energy": f"{power}h", "price": f"{self.currency}/{self.price_per}"}
        return (units | {"money": self.currency, "temperature": "°C"}).get(quantity, "")

    def factor(self, quantity: str = "power") -> float:
        """What a value in MW, MWh or per MWh is multiplied by to be shown."""
        if quantity == "price":
            return 1e-3 if self.price_per == "kWh" else 1.0
        return 1e3 if self.power == "kW" and quantity in ("power", "energy") else 1.0

    def text(self, value: float, quantity: str = "power", spec: str = "z,.6g") -> str:
        return self.span([value], quantity, spec)

    def span(self, values: list[float], quantity: str, spec: str) -> str:
        """One value, or the range of several."""
        low, high = (format(self.factor(quantity) * value, spec) for value in (min(values), max(values)))
        numbers = low if low == high else f"{low} to {high}"
        return f"{numbers} {self.unit(quantity)}".rstrip()

    def money(self, amount: float) -> str:
        return self.text(amount, "money", "z,.2f")

    def rough(self, value: float, quantity: str = "power") -> str:
        """The value to three significant digits."""
        return self.text(float(f"{value:.3g}"), quantity)
