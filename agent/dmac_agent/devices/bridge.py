"""Between the service and a broker, for as long as agent.toml names one."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import wanted_readings
from dmac_agent.storage.plans import Plan
from dmac_agent.units.base.slot import Reading
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE

if TYPE_CHECKING:
    from dmac_agent.devices.mqtt import BrokerConnection


def connection_for(folder: Path, spec: AgentSpec, shown: Display) -> "BrokerConnection | None":
    """A connection to the owner's broker, checked but not yet started. None if agent.toml names no broker."""
    if spec.mqtt is None:
        return None
    if find_spec("paho") is None:
        raise DmacError(
            f"{folder / AGENT_FILE}: [mqtt] needs paho-mqtt; install that, or diff-dmac with its mqtt extra"
        )
    from dmac_agent.devices.mqtt import BrokerConnection

    return BrokerConnection(folder, spec.mqtt, spec, shown)


class Bridge:
    """Keeps a connection that fits the latest agent.toml. With no broker, its methods do nothing."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._connection: BrokerConnection | None = None
        self._terms: object = None
        self._plan: Plan | None = None

    def follow(self, spec: AgentSpec, shown: Display) -> None:
        """Connect anew if the settings have changed. Bad settings raise, and leave the present connection in place."""
        terms = spec.mqtt and (spec.mqtt, wanted_readings(spec), shown)
        if terms == self._terms:
            return
        old = self._connection
        self._connection = connection_for(self._folder, spec, shown)
        self._terms = terms
        if old:
            old.close(wait=False)
        if self._connection:
            self._connection.start()
            if self._plan:
                self._connection.publish(self._plan)

    def take(self) -> tuple[dict[str, list[Reading]], list[str]]:
        """The readings since the last call, and warnings."""
        return self._connection.take() if self._connection else ({}, [])

    def publish(self, plan: Plan) -> None:
        self._plan = plan
        if self._connection:
            self._connection.publish(plan)

    def close(self) -> None:
        if self._connection:
            self._connection.close(wait=True)
