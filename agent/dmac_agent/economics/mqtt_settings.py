"""The [mqtt] table of an agent file."""

from typing import Annotated, Literal

from dmac_protocol.schema import Table, doc

ReadingUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "%", "°C"]


class MappedReading(Table, frozen=True, kw_only=True):
    of: Annotated[str, doc("Its title, as in measured.csv: `demand`, or `level of battery`")]
    topic: Annotated[str, doc("With no wildcard")]
    key: Annotated[str | None, doc("Where the value stands in a JSON payload, as `battery.soc`")] = None
    unit: Annotated[ReadingUnit | None, doc("W, kW, MW, Wh, kWh, MWh, % or °C; none for `plugged`")] = None
    negate: Annotated[bool, doc("For a source that counts the other way")] = False
    time_key: Annotated[str | None, doc("Where its time stands: ISO with a zone, or Unix seconds or ms")] = None


class Mqtt(Table, frozen=True, kw_only=True):
    broker: Annotated[str, doc("`host:port` of the owner's own broker, which speaks MQTT 5")]
    username: Annotated[str | None, doc("For the broker")] = None
    password_file: Annotated[str | None, doc("Holds the password. Paths are from the agent's folder")] = None
    tls: Annotated[bool, doc("Encrypt, and check the broker's certificate; any of the next files implies it")] = False
    ca_file: Annotated[str | None, doc("The authority to trust; if unset, the system's")] = None
    cert_file: Annotated[str | None, doc("The agent's own certificate, where the broker asks for one")] = None
    key_file: Annotated[str | None, doc("Its key, with no passphrase")] = None
    discovery: Annotated[str, doc("Home Assistant's discovery prefix; empty for none")] = "homeassistant"
    evcc: Annotated[str | None, doc("evcc's root topic, usually `evcc`, to take its readings")] = None
    play_fast: Annotated[bool, doc("Publish the plans of `--fast` too. Devices would follow them")] = False
    reading: Annotated[list[MappedReading], doc("One table for each topic that gives a reading")] = []
