"""An owner's files as they are when a slot is planned. Where one has turned bad, its last good version stands in."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import check_spec, load_spec
from dmac_agent.economics.forecasts import (
    Forecast,
    forecast_of,
    lists_begin,
    profiles_of,
    wanted_profiles,
    with_profiles,
)
from dmac_agent.economics.owner import Owner
from dmac_agent.service.measurements import Measurements, Readings, TableReader
from dmac_agent.units.base.slot import Reading
from dmac_agent.units.base.unit import INDIRECT_PRICE, Profile
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import version_of
from dmac_protocol.grid_schema import FlowLimit, Limit
from dmac_protocol.layout import AGENT_FILE, PROFILES_FILE
from dmac_protocol.network import Network
from dmac_protocol.slots import label_of, length_of


@dataclass
class SlotInputs:
    """What one slot is planned from.

    With a `fault`, the owner cannot take part, and `spec` is the best that it can plan alone with.
    """

    spec: AgentSpec
    readings: dict[str, Reading]
    warnings: list[str]
    fault: DmacError | None
    known: int
    """How many periods of the horizon the profiles cover; all, if they cover none."""


def within_bounds(spec: AgentSpec, network: Network) -> AgentSpec:
    """The spec with its prices held within the public bounds, since a price beyond them must not keep an owner out."""
    low = network.bounds.price_min
    high = network.bounds.price_max
    return spec.with_units(unit.within_prices(low, high, network.periods) for unit in spec.units())


def as_served(owner: Owner, network: Network) -> Owner:
    """The owner as the service plans for it: prices within bounds, a tie-break, and a price on missed targets.

    Missing a target seems dearer than any power, so it is missed only where the power cannot get there.
    """
    price = INDIRECT_PRICE * (max(abs(network.bounds.price_min), abs(network.bounds.price_max)) or 1.0)
    spec = within_bounds(owner.spec, network)
    return dataclasses.replace(owner, spec=spec, tie_break=network.solver.tie_break, shortfall_price=price)


def limits_over(network: Network, slots: Sequence[int]) -> list[Limit]:
    """The network's limits, with one value for each of these slots. A list repeats, from the network's first time."""

    def moved(room: FlowLimit) -> FlowLimit:
        if not isinstance(room, list):
            return room
        forecast = forecast_of(room, next(iter(network.times), None), network.period_hours)
        return [room[(slot - forecast.first) // forecast.step % len(room)] for slot in slots]

    return [
        replace(limit, import_max=moved(limit.import_max), export_max=moved(limit.export_max))
        for limit in network.limits
    ]


@dataclass
class Inputs:
    """Reads an owner's files for each slot, and remembers the last good version of each."""

    folder: Path
    agent_id: str
    network: Network
    read: TableReader
    _forecasts: dict[str, Forecast] = field(default_factory=dict)
    _last_good: dict[str, Forecast] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)
    _version: object = None

    def __post_init__(self) -> None:
        self.spec = self._load_spec()
        self.measurements = Measurements(self.folder, self.read)

    def follow(self, network: Network) -> None:
        """Take up a new network. If its periods differ, the last good agent file is of no use, and is read again."""
        before = self.network
        self.network = network
        if (before.periods, before.period_hours) != (network.periods, network.period_hours):
            self.spec = self._load_spec()
            self._version = None

    def _load_spec(self) -> AgentSpec:
        spec = load_spec(self.folder, self.agent_id, self.network.periods, self.network.period_hours)
        if (fixed := [unit.kind for unit in spec.units() if not unit.has_periods]) and self.network.periods > 1:
            raise DmacError(
                f"{self.folder / AGENT_FILE}: a {fixed[0]}'s coupling is for fixed periods, and cannot move with the "
                "horizon; describe it by other units, or use `dmac run`"
            )
        return spec

    def at(self, slot: int, live: Readings | None = None) -> SlotInputs:
        """The inputs for this slot. `live` are the readings that devices have sent since the last slot."""
        inputs = SlotInputs(self.spec, {}, [], None, self.network.periods)
        try:
            inputs.spec = self.spec = self._load_spec()
        except DmacError as error:
            inputs.fault = error
        self._refresh_forecasts()
        inputs.warnings += self._notes
        length = length_of(self.network.period_hours)
        inputs.readings = self.measurements.latest(self.spec, slot, length, live or {}, inputs.warnings)
        try:
            self._move_to(slot, inputs)
        except DmacError as error:
            inputs.fault = inputs.fault or error
        self._warn_of_prices(inputs)
        return inputs

    def _warn_of_prices(self, inputs: SlotInputs) -> None:
        planned = profiles_of(within_bounds(inputs.spec, self.network))
        for title, value in profiles_of(inputs.spec).items():
            if planned[title] == value:
                continue
            inputs.warnings.append(
                f"{PROFILES_FILE if title in self._forecasts else AGENT_FILE}: {title} passes the price bounds of "
                "network.toml, so the plan takes the bound for it; the bill has the true price. To widen them, the "
                "operator has `dmac network set --price-min` and `--price-max`"
            )

    def _refresh_forecasts(self) -> None:
        """Read the profiles again if their file, or the set of profiles that the owner has, has changed."""
        path = self.folder / PROFILES_FILE
        before = self._version
        self._version = (version_of(path), list(profiles_of(self.spec)))
        if before == self._version:
            return
        try:
            in_kilowatts = bool(self.network.display and self.network.display.power)
            wanted = wanted_profiles(self.spec)
            hours = self.network.period_hours
            found = self.read.read_forecasts([path], wanted, hours, in_kilowatts) if path.exists() else ({}, [])
            self._forecasts, self._notes = found
        except DmacError as error:
            self._notes = [f"earlier profiles stand in: {error}"]

    def _move_to(self, slot: int, inputs: SlotInputs) -> None:
        """Give `inputs.spec` the profiles of the horizon that begins at this slot. Raises if they cannot be used."""
        periods = self.network.periods
        hours = self.network.period_hours
        length = length_of(self.network.period_hours)
        first = lists_begin(inputs.spec, self.network)
        used: dict[str, Forecast] = {}
        from_history = self.measurements.forecasts(inputs.spec, slot, length, periods)

        def moved(title: str, value: Profile) -> Profile:
            if title in self._forecasts:
                used[title] = self._forecasts[title].around(slot)
            elif isinstance(value, list) and len(value) > 1:
                used[title] = forecast_of(value, first, hours)
            if title in from_history and not (title in used and used[title].covers(slot, length)):
                if title in used:
                    inputs.warnings.append(f"no profile has the {title} now, so it is forecast from its readings")
                used[title] = from_history[title]
            return used[title].over(slot, length, periods) if title in used else value

        spec = with_profiles(inputs.spec, moved)
        source = self.folder / PROFILES_FILE
        try:
            self._check(spec, f"{source}, from {label_of(slot)}")
        except DmacError:
            self._hold_last_good(slot, inputs)
            raise
        inputs.spec = spec
        self._last_good = {
            title: Forecast(slot, length, each.over(slot, length, periods)) for title, each in used.items()
        }
        if self._notes and source.exists() and not self._forecasts:
            raise DmacError(f"{source}: this has never been read, so the owner's forecasts are unknown; mend it")
        if stale := [title for title, each in used.items() if not each.covers(slot, length)]:
            raise DmacError(
                f"{source}: there is no {name_some(stale, 3)} for {label_of(slot)}; give profiles that cover it"
            )
        end = min((each.end for each in used.values()), default=2**53)
        if end < slot + periods * length:
            inputs.known = int(end - slot) // length
            inputs.warnings.append(
                f"{PROFILES_FILE} ends at {label_of(int(end))}, so its last day or value is repeated"
            )

    def _check(self, spec: AgentSpec, source: str) -> None:
        """Check the spec without its units' state, which is only for the first slot and is brought within reach."""
        stateless = spec.with_units(unit.without_state() for unit in spec.units())
        check_spec(stateless, self.network.periods, self.network.period_hours, source)

    def _hold_last_good(self, slot: int, inputs: SlotInputs) -> None:
        """Put the last usable profiles in `inputs.spec`, if they still pass the checks, and warn of what stands in."""
        length = length_of(self.network.period_hours)
        periods = self.network.periods
        stand_in = f"the lists of {AGENT_FILE}"
        last_good = {title: forecast.over(slot, length, periods) for title, forecast in self._last_good.items()}
        held = with_profiles(inputs.spec, last_good.get)
        with suppress(DmacError):
            self._check(held, "")
            inputs.spec = held
            if self._last_good:
                stand_in = "the last usable horizon"
        inputs.warnings.append(f"the profiles cannot be used, so any plan alone is made from {stand_in}")
