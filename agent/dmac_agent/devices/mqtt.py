"""The agent's connection to its owner's broker. It lives in threads of its own, and no slot ever waits for it."""

import math
import ssl
import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dmac_agent.devices import topics
from dmac_agent.devices.sources import Source, is_plain_topic, sources_of
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.mqtt_settings import Mqtt
from dmac_agent.storage.plans import Plan
from dmac_agent.units.base.slot import Reading
from dmac_protocol.addresses import split_address
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import read_text
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.slots import length_of, now

_KEEPALIVE = 15
_LONGEST_PAUSE = 5
_MOST_BYTES = 65_536
_MOST_READINGS = 4000
_PAUSE_A_MESSAGE = 0.002
"""A flood then backs up in the broker, and takes little of the agent's time."""
_GOODBYE = 2.0
_CLOCKS_DIFFER = 60_000
_LONGEST_SILENCE = 600


class Connection:
    """Each time it connects, it subscribes and publishes all anew. So a broker that restarts empty loses nothing."""

    def __init__(self, folder: Path, settings: Mqtt, spec: AgentSpec, shown: Display) -> None:
        place = f"{folder / AGENT_FILE}: mqtt"
        if "@" in settings.broker:  # It may hold a password, so it is not repeated.
            raise DmacError(f"{place}.broker: write only host:port, and use username and password_file")
        if settings.discovery and not is_plain_topic(settings.discovery):
            raise DmacError(f"{place}.discovery: it has a wildcard; give a plain prefix, such as homeassistant")
        if ":" not in settings.broker:
            raise DmacError(f"{place}.broker: it has no port; add :1883, or :8883 for TLS")
        self._address = split_address(settings.broker, f"{place}.broker")
        self._settings, self._shown, self._id = settings, shown, spec.id
        self._sources: defaultdict[str, list[Source]] = defaultdict(list)
        for source in sources_of(settings, spec, place):
            self._sources[source.mapped.topic].append(source)
        self._lock, self._expires, self._is_open = threading.RLock(), 0.0, True
        self._is_up = False
        self._plan: Plan | None = None
        self._readings: defaultdict[str, deque[Reading]] = defaultdict(lambda: deque(maxlen=_MOST_READINGS))
        self._payloads: dict[str, bytes] = {}
        self._faults: dict[str, str] = {}
        self._unheard = {source.mapped.of for sources in self._sources.values() for source in sources}
        self._announced: dict[str, str] = {}
        self._refusal, self._lost_at, self._started_at = "", now(), time.monotonic()
        self._timer: threading.Timer | None = None
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)
        self._client = _client(folder, settings, place)

    def start(self) -> None:
        client = self._client
        client.on_connect, client.on_message = self._connected, self._received
        client.will_set(topics.availability_of(self._id), "offline", qos=1, retain=True)
        self._thread.start()

    def _stay_connected(self) -> None:
        """This thread alone touches the socket. Others only queue what it is to send."""
        client, limits, pause = self._client, Properties(PacketTypes.CONNECT), 0.0  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = _MOST_BYTES
        client.on_socket_register_write = lambda *_: None
        while self._is_open:
            with suppress(Exception):  # paho passes on whatever a malformed packet makes its parser raise.
                client.connect(*self._address, keepalive=_KEEPALIVE, properties=limits)
                while not client.loop(0.1):
                    if self._is_up and not self._is_open:
                        client.disconnect()
            if self._is_up:
                self._lost_at, pause = now(), 0.0
            self._is_up, pause = False, min(pause + 0.5, _LONGEST_PAUSE)
            time.sleep(pause * self._is_open)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refusal = str(reason) if reason.is_failure else ""
        if not reason.is_failure:
            for topic in self._sources:
                client.subscribe(topic, qos=0)
            with self._lock:
                self._announced, self._is_up = dict.fromkeys(self._announced, ""), True
                self._send()

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        time.sleep(_PAUSE_A_MESSAGE)
        topic, payload = message.topic, bytes(message.payload)
        for source in self._sources.get(topic, ()) if payload else ():
            try:
                value, own_time = source.read(payload[:_MOST_BYTES])
            except ValueError:
                self._faults[topic] = f"mqtt: {topic} gave no usable {source.mapped.of}; check its key and time_key"
                continue
            self._faults.pop(topic, None)
            when = self._time_of(message, source) if own_time is None else own_time
            if when is None or when >= now() + _CLOCKS_DIFFER:
                continue
            self._unheard.discard(source.mapped.of)
            if value is not None:
                with self._lock:
                    self._readings[source.mapped.of].append(Reading(min(when, now()), value))
        self._payloads |= {topic: payload} if topic in self._sources else {}

    def _time_of(self, message: MQTTMessage, source: Source) -> int | None:
        """A retained message may be of any age, unless it has changed since the connection was lost."""
        if not message.retain:
            return now()
        if self._payloads.get(message.topic, message.payload) != message.payload:
            return self._lost_at
        return 0 if source.wanted.words else None  # A state holds until it changes, however old it is.

    def take(self) -> tuple[dict[str, list[Reading]], list[str]]:
        """The readings since the last call, and warnings."""
        with self._lock:
            found = {title: sorted(readings) for title, readings in self._readings.items()}
            self._readings.clear()
        warnings = sorted(self._faults.copy().values())
        if not self._is_up and time.monotonic() > self._started_at + _GOODBYE:
            why = (
                f"it answers {self._refusal!r}; check username and password_file"
                if self._refusal
                else "check broker and tls"
            )
            warnings.append(f"mqtt: the broker is not connected, so no set point goes out: {why}")
        elif self._unheard and time.monotonic() > self._started_at + _LONGEST_SILENCE:
            warnings.append(f"mqtt: no fresh {name_some(sorted(self._unheard.copy()))} has come yet; check the topics")
        return found, warnings

    def publish(self, plan: Plan) -> None:
        if plan.fast and not self._settings.play_fast:
            return
        length = length_of(plan.period_hours)
        seconds = (length if plan.fast else plan.start + length - now()) / 1000 + topics.GRACE_SECONDS
        with self._lock:
            self._plan, self._expires = plan, time.monotonic() + seconds
            self._send()
        if self._timer:
            self._timer.cancel()
        self._timer = threading.Timer(seconds + 0.05, self._send)
        self._timer.daemon = True
        self._timer.start()

    def _send(self) -> None:
        """Nothing is queued while the broker is away, since it would come too late."""
        client = self._client
        with self._lock:
            if not self._is_up:
                return
            if self._plan is None or (seconds := self._expires - time.monotonic()) <= 0:
                client.publish(topics.availability_of(self._id), "offline", retain=True)
                return
            configs = topics.discovery(self._plan, self._shown, self._settings.discovery)
            for topic, config in (dict.fromkeys(self._announced, "") | configs).items():
                if config != self._announced.get(topic) or not config:  # An empty one removes a unit that is gone.
                    client.publish(topic, config, retain=True)
            self._announced, expiry = configs, Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            expiry.MessageExpiryInterval = math.ceil(seconds)
            for topic, payload in topics.states(self._plan, self._shown).items():
                client.publish(topic, payload, retain=True, properties=expiry)

    def close(self, wait: bool) -> None:
        """The last plan stays until it expires. With `wait` the agent is leaving, so it is marked unavailable."""
        while wait and self._plan and not self._is_up and time.monotonic() < self._started_at + _GOODBYE:
            time.sleep(0.01)
        if self._timer:
            self._timer.cancel()
        with self._lock:
            self._plan = None
            if wait:
                self._send()
            self._is_open = False
        self._thread.join(_GOODBYE if wait and self._is_up else 0)


def _client(folder: Path, settings: Mqtt, place: str) -> Client:
    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    if settings.password_file and settings.username is None:
        raise DmacError(f"{place}: password_file needs a username; add it")
    if settings.username is not None:
        password = read_text(folder / settings.password_file).rstrip("\n") if settings.password_file else None
        client.username_pw_set(settings.username, password)
    ca, cert, key = (each and folder / each for each in (settings.ca_file, settings.cert_file, settings.key_file))
    if settings.tls or ca or cert or key:
        try:
            context = ssl.create_default_context(cafile=ca)
            if cert or key:
                context.load_cert_chain(cert or "", key, password="")
        except OSError:
            raise DmacError(
                f"{place}: ca_file, cert_file or key_file is missing or is no PEM file; correct it"
            ) from None
        client.tls_set_context(context)
    return client
