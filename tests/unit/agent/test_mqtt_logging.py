"""What the connection to a broker logs of the exceptions that it survives."""

import logging
import re
from types import SimpleNamespace

import pytest

from dmac_agent.devices import mqtt
from dmac_agent.devices.bridge import connection_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_protocol.display import Display
from dmac_protocol.schema import convert


@pytest.fixture
def connection(tmp_path, monkeypatch):
    """It is never started, and makes no pauses."""
    monkeypatch.setattr(mqtt, "_LONGEST_PAUSE", 0)
    settings = {"broker": "127.0.0.1:1", "reading": [{"of": "demand", "topic": "meter", "unit": "W"}]}
    spec = convert({"format": 1, "id": "a", "demand": 0.0, "mqtt": settings}, AgentSpec, "agent.toml")
    return connection_for(tmp_path, spec, Display())


def receive(connection, payload):
    connection._received(None, None, SimpleNamespace(topic="meter", payload=payload, retain=False))


def warnings_in(caplog):
    """Without line numbers."""
    assert all(record.levelno == logging.WARNING and not record.exc_info for record in caplog.records)
    return [re.sub(r":\d+\)", ")", message) for message in caplog.messages]


def test_the_thread_logs_each_kind_of_failure_without_its_text_and_goes_on(connection, caplog):
    failures = [ConnectionRefusedError("s3cret"), ConnectionRefusedError("s3cret"), None]

    def connect(*_address, **_options):
        if failure := failures.pop(0):
            raise failure

    def loop(_seconds):
        connection._is_open = False
        raise KeyError("4711 W")

    connection._client = SimpleNamespace(connect=connect, loop=loop)
    connection._stay_connected()
    assert warnings_in(caplog) == [
        "mqtt: ConnectionRefusedError in connect (test_mqtt_logging.py), while talking to the broker",
        "mqtt: KeyError in loop (test_mqtt_logging.py), while talking to the broker",
    ]


def test_rubbish_is_logged_without_its_payload_and_again_only_after_a_while(connection, caplog, monkeypatch):
    expected = "mqtt: ValueError in read (sources.py), while reading the demand"
    receive(connection, b"450")
    assert warnings_in(caplog) == []
    receive(connection, b"4711 W")
    receive(connection, b"4712 W")
    assert warnings_in(caplog) == [expected]
    monkeypatch.setattr(mqtt, "_LOG_AGAIN_AFTER", 0)
    receive(connection, b"4713 W")
    assert warnings_in(caplog) == [expected, expected]
