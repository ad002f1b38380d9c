"""Small systems are shown in kW."""

from typing import NamedTuple


class PowerUnit(NamedTuple):
    """The unit in which people see a system. Files and JSON stay in MW."""

    name: str
    per_megawatt: float

    @classmethod
    def for_size(cls, megawatts: float) -> "PowerUnit":
        return cls("kW", 1000.0) if 0 < megawatts < 1 else cls("MW", 1.0)

    def text(self, megawatts: float) -> str:
        return f"{megawatts * self.per_megawatt:z,.6g} {self.name}"
