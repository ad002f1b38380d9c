"""An owner's readings, from measured.csv and from its devices, and the forecasts that their history gives."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from msgspec import Struct

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import Forecast, labelled, wanted_readings
from dmac_agent.economics.history import History
from dmac_agent.units.base.slot import Reading, Wanted
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import MEASURED_FILE
from dmac_protocol.schema import FORMAT, read_json, write_json
from dmac_protocol.slots import label_of

Readings = dict[str, list[Reading]]

_HISTORY_FILE = "history.json"
_FINEST_BIN = 900_000


class TableReader(Protocol):
    """The reader of users' tables, which lives above the agent. It gives MW, MWh and $/MWh by title, and warnings."""

    def read_forecasts(
        self, paths: Sequence[Path], wanted: Mapping[str, Wanted], hours: float, in_kilowatts: bool
    ) -> tuple[dict[str, Forecast], list[str]]: ...

    def read_readings(self, path: Path, wanted: Mapping[str, Wanted]) -> tuple[Readings, list[str]]: ...


class _Histories(Struct):
    format: int
    by_title: dict[str, History]


class Measurements:
    """Keeps the latest reading from each device, and a history of each reading that a profile is forecast from."""

    def __init__(self, folder: Path, read: TableReader) -> None:
        self._folder = folder
        self._read = read
        self._from_devices: dict[str, Reading] = {}
        self._histories: dict[str, History] = {}
        with suppress(DmacError):
            self._histories = read_json(folder / _HISTORY_FILE, _Histories).by_title

    def latest(
        self, spec: AgentSpec, slot: int, length: int, live: Readings, warnings: list[str]
    ) -> dict[str, Reading]:
        """The latest usable reading under each title. The readings also enter the histories.

        `live` has come from devices since the last call. In a slot that is played fast, those readings are of now.
        """
        wanted = wanted_readings(spec)
        stored = self._from_file(wanted, warnings)
        forecast_from = {reading for reading, _ in _forecast_titles(spec).values()}
        found = {}
        for title, each in wanted.items():
            new = [Reading(min(time, slot), value) for time, value in live.get(title, ())]
            past = [reading for reading in stored.get(title, ()) if reading.time <= slot]
            low, high = each.possible
            for source, readings in ((MEASURED_FILE, past), ("mqtt", new)):
                if readings and not low <= readings[-1].value <= high:
                    warnings.append(
                        f"{source}: the {title} of {label_of(readings[-1].time)} is impossible, so it is ignored; "
                        "check the sensor, and its unit, which is MW or MWh unless one is given"
                    )
            if stored.get(title) and not past:
                warnings.append(f"{MEASURED_FILE}: the {title} is dated after this slot, so it is not used")
            past = [reading for reading in past if low <= reading.value <= high]
            new = [reading for reading in new if low <= reading.value <= high]

            if new and new[-1].time >= self._from_devices.get(title, new[-1]).time:
                self._from_devices[title] = new[-1]
            candidates = past[-1:]
            if title in self._from_devices:
                candidates.insert(0, self._from_devices[title])  # First, so that the device wins a tie.
            if candidates:
                found[title] = max(candidates, key=lambda reading: reading.time)
            if title in forecast_from and (past or new):
                self._histories.setdefault(title, History(max(length, _FINEST_BIN))).add(past + new, slot)
        return found

    def _from_file(self, wanted: Mapping[str, Wanted], warnings: list[str]) -> Readings:
        path = self._folder / MEASURED_FILE
        try:
            found, notes = self._read.read_readings(path, wanted) if path.exists() else ({}, [])
        except DmacError as error:
            found = {}
            notes = [f"no reading is used: {error}"]
        warnings += notes
        return found

    def forecasts(self, spec: AgentSpec, slot: int, length: int, periods: int) -> dict[str, Forecast]:
        """The forecasts that the histories give, by the title of the profile."""
        found = {}
        for title, (reading, most) in _forecast_titles(spec).items():
            if history := self._histories.get(reading):
                history.add((), slot)
                found[title] = history.forecast(slot, length, periods, most)
        return {title: each for title, each in found.items() if each}

    def save(self) -> None:
        if self._histories:
            write_json(self._folder / _HISTORY_FILE, _Histories(FORMAT, self._histories))


def _forecast_titles(spec: AgentSpec) -> dict[str, tuple[str, float | None]]:
    """For each profile that can be forecast: its reading, and for a unit its rating, if the file gives one number."""
    found: dict[str, tuple[str, float | None]] = {"demand": ("demand", None)}
    for label, unit in labelled(spec):
        if key := unit.forecast_by_output:
            rating = getattr(unit, key)
            found[f"{key} of {label}"] = (
                f"output of {label}",
                rating if isinstance(rating, float) and rating else math.inf,
            )
    return found
