"""The agent's connection to its owner's broker. It lives in threads of its own, and no slot ever waits for it."""

import logging
import math
import ssl
import threading
import time
import traceback
from collections import defaultdict, deque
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

_log = logging.getLogger(__name__)

_KEEPALIVE = 15
_LONGEST_PAUSE = 5
_MOST_BYTES = 65_536
_MOST_READINGS = 4000
_PAUSE_A_MESSAGE = 0.002
"""A flood then backs up in the broker, and takes little of the agent's time."""
_GOODBYE = 2.0
_CLOCKS_DIFFER = 60_000
_LONGEST_SILENCE = 600
_LOG_AGAIN_AFTER = 600
"""Seconds. A broker that is down, or a device that sends rubbish, fails in the same way again and again."""


class BrokerConnection:
    """Takes readings from the broker, and publishes plans to it.

    Each time it connects, it subscribes and publishes all anew. So a broker that restarts empty loses nothing.
    """

    def __init__(self, folder: Path, settings: Mqtt, spec: AgentSpec, shown: Display) -> None:
        place = f"{folder / AGENT_FILE}: mqtt"
        if "@" in settings.broker:  # It may hold a password, so it is not repeated.
            raise DmacError(f"{place}.broker: write only host:port, and use username and password_file")
        if settings.discovery and not is_plain_topic(settings.discovery):
            raise DmacError(f"{place}.discovery: it has a wildcard; give a plain prefix, such as homeassistant")
        if ":" not in settings.broker:
            raise DmacError(f"{place}.broker: it has no port; add :1883, or :8883 for TLS")
        self._address = split_address(settings.broker, f"{place}.broker")
        self._settings = settings
        self._shown = shown
        self._id = spec.id

        # What comes in.
        self._sources: defaultdict[str, list[Source]] = defaultdict(list)
        for source in sources_of(settings, spec, place):
            self._sources[source.mapped.topic].append(source)
        self._readings: defaultdict[str, deque[Reading]] = defaultdict(lambda: deque(maxlen=_MOST_READINGS))
        self._payloads: dict[str, bytes] = {}
        self._faults: dict[str, str] = {}
        self._unheard = {source.mapped.of for sources in self._sources.values() for source in sources}

        # What goes out.
        self._plan: Plan | None = None
        self._expires = 0.0
        self._announced: dict[str, str] = {}
        self._timer: threading.Timer | None = None

        # The link to the broker. It is open until `close`, and up while the broker is connected.
        self._is_open = True
        self._is_up = False
        self._refusal = ""
        self._lost_at = now()
        self._started_at = time.monotonic()
        self._logged_at: dict[str, float] = {}
        self._lock = threading.RLock()
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)
        self._client = _client(folder, settings, place)

    def start(self) -> None:
        client = self._client
        client.on_connect = self._connected
        client.on_message = self._received
        client.will_set(topics.availability_of(self._id), "offline", qos=1, retain=True)
        self._thread.start()

    def _stay_connected(self) -> None:
        """Connect and reconnect until closed. This thread alone touches the socket; others only queue what to send."""
        client = self._client
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = _MOST_BYTES
        client.on_socket_register_write = lambda *_: None
        pause = 0.0
        while self._is_open:
            try:
                client.connect(*self._address, keepalive=_KEEPALIVE, properties=limits)
                while not client.loop(0.1):
                    if self._is_up and not self._is_open:
                        client.disconnect()
            except Exception as error:  # paho passes on whatever a handler, or its parser on a bad packet, raises.
                self._log_exception(error, "talking to the broker")
            if self._is_up:
                self._lost_at = now()
                pause = 0.0
            self._is_up = False
            pause = min(pause + 0.5, _LONGEST_PAUSE)
            if self._is_open:
                time.sleep(pause)

    def _log_exception(self, error: Exception, doing: str) -> None:
        """Log an exception's type and where it arose, but not its text, which may quote a payload or a password."""
        origin = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{origin.name} ({Path(origin.filename).name}:{origin.lineno})"
        text = f"{type(error).__name__} in {place}, while {doing}"
        if time.monotonic() >= self._logged_at.get(text, -math.inf) + _LOG_AGAIN_AFTER:
            self._logged_at[text] = time.monotonic()
            _log.warning("mqtt: %s", text)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refusal = str(reason) if reason.is_failure else ""
        if not reason.is_failure:
            for topic in self._sources:
                client.subscribe(topic, qos=0)
            with self._lock:
                self._announced = dict.fromkeys(self._announced, "")
                self._is_up = True
                self._send()

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        time.sleep(_PAUSE_A_MESSAGE)
        topic = message.topic
        payload = bytes(message.payload)
        if topic not in self._sources:
            return
        if payload:
            for source in self._sources[topic]:
                self._take_reading(source, message)
        self._payloads[topic] = payload

    def _take_reading(self, source: Source, message: MQTTMessage) -> None:
        """Keep the message's value, unless it is unusable, of unknown age, or dated in the future."""
        topic = message.topic
        title = source.mapped.of
        try:
            value, own_time = source.read(bytes(message.payload)[:_MOST_BYTES])
        except ValueError as error:
            self._log_exception(error, f"reading the {title}")
            self._faults[topic] = f"mqtt: {topic} gave no usable {title}; check its key and time_key"
            return
        self._faults.pop(topic, None)
        when = self._time_of(message, source) if own_time is None else own_time
        if when is None or when >= now() + _CLOCKS_DIFFER:
            return
        self._unheard.discard(title)
        if value is not None:
            with self._lock:
                self._readings[title].append(Reading(min(when, now()), value))

    def _time_of(self, message: MQTTMessage, source: Source) -> int | None:
        """When a message with no time of its own was sent, or None if that is unknown.

        A retained message may be of any age, unless it has changed since the connection was lost.
        """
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
        """Send the plan, and mark the agent unavailable if the plan expires before the next one comes."""
        if plan.fast and not self._settings.play_fast:
            return
        length = length_of(plan.period_hours)
        seconds = (length if plan.fast else plan.start + length - now()) / 1000 + topics.GRACE_SECONDS
        with self._lock:
            self._plan = plan
            self._expires = time.monotonic() + seconds
            self._send()
        if self._timer:
            self._timer.cancel()
        self._timer = threading.Timer(seconds + 0.05, self._send)
        self._timer.daemon = True
        self._timer.start()

    def _send(self) -> None:
        """Send the present plan, or "offline" if there is none or it has expired.

        Nothing is queued while the broker is away, since it would come too late.
        """
        client = self._client
        with self._lock:
            if not self._is_up:
                return
            seconds = self._expires - time.monotonic()
            if self._plan is None or seconds <= 0:
                client.publish(topics.availability_of(self._id), "offline", retain=True)
                return
            configs = topics.discovery(self._plan, self._shown, self._settings.discovery)
            for topic, config in (dict.fromkeys(self._announced, "") | configs).items():
                if config != self._announced.get(topic) or not config:  # An empty one removes a unit that is gone.
                    client.publish(topic, config, retain=True)
            self._announced = configs
            expiry = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            expiry.MessageExpiryInterval = math.ceil(seconds)
            for topic, payload in topics.states(self._plan, self._shown).items():
                client.publish(topic, payload, retain=True, properties=expiry)

    def close(self, wait: bool) -> None:
        """Disconnect. The last plan stays at the broker until it expires.

        With `wait` the agent is leaving, so it is marked unavailable.
        """
        if wait:
            self._await_first_connection()
        if self._timer:
            self._timer.cancel()
        with self._lock:
            self._plan = None
            if wait:
                self._send()
            self._is_open = False
        self._thread.join(_GOODBYE if wait and self._is_up else 0)

    def _await_first_connection(self) -> None:
        """Give a connection that has only just started a moment to come up, so that its plan goes out."""
        deadline = self._started_at + _GOODBYE
        while self._plan and not self._is_up and time.monotonic() < deadline:
            time.sleep(0.01)


def _client(folder: Path, settings: Mqtt, place: str) -> Client:
    """A paho client with the owner's login and certificates."""
    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    if settings.password_file and settings.username is None:
        raise DmacError(f"{place}: password_file needs a username; add it")
    if settings.username is not None:
        password = read_text(folder / settings.password_file).rstrip("\n") if settings.password_file else None
        client.username_pw_set(settings.username, password)
    ca, cert, key = (each and folder / each for each in (settings.ca_file, settings.cert_file, settings.key_file))
    wants_tls = settings.tls or ca or cert or key
    if wants_tls:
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
