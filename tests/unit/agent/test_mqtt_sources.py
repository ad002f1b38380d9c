"""Topics and payloads as readings."""

import tomllib
from types import SimpleNamespace

import pytest

from dmac import DmacError
from dmac_agent.devices.bridge import connection_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_protocol.display import Display
from dmac_protocol.schema import convert, toml_bytes
from dmac_protocol.slots import now

UNITS = {
    "battery": [{"name": "store", "power": 0.002, "energy": 0.01}],
    "renewable": [{"name": "roof", "available": 0.005}],
    "car": [{"name": "car", "charge": 0.011, "energy": 0.05, "arrives": "18:00", "leaves": "07:00"}],
}


def spec_with(**settings):
    data = {"format": 1, "id": "a", "demand": 0.0, "mqtt": {"broker": "127.0.0.1:1"} | settings}
    return convert(data | UNITS, AgentSpec, "agent.toml")


def heard(tmp_path, messages, **settings):
    connection = connection_for(tmp_path, spec_with(**settings), Display())
    for topic, payload, *retain in messages:
        connection._received(None, None, SimpleNamespace(topic=topic, payload=payload, retain=bool(retain)))
    return connection.take()


def test_evccs_topics_are_a_ready_mapping(tmp_path):
    sent = {"site/homePower": b"450.5", "site/pvPower": b"3000", "site/battery/soc": b"62", "site/grid/power": b"1"}
    sent |= {"loadpoints/1/connected": b"true", "loadpoints/1/vehicleSoc": b"40"}
    messages = [*((f"e/{path}", payload) for path, payload in sent.items()), ("e/loadpoints/1/vehicleSoc", b"0")]
    readings, warnings = heard(tmp_path, messages, evcc="e")
    assert {title: [each.value for each in found] for title, found in readings.items()} == {
        "demand": [pytest.approx(450.5e-6)],
        "output of roof": [pytest.approx(0.003)],
        "level of store": [pytest.approx(0.0062)],
        "plugged of car": [1],
        "level of car": [pytest.approx(0.02)],
    }
    assert warnings == []


def test_a_topic_that_stays_silent_is_a_warning(tmp_path):
    mapped = [{"of": title, "topic": title, "unit": "W"} for title in ("demand", "output of roof")]
    connection = connection_for(tmp_path, spec_with(reading=mapped), Display())
    connection._received(None, None, SimpleNamespace(topic="demand", payload=b"1", retain=False))
    connection._is_up = True
    assert connection.take()[1] == []
    connection._started_at -= 601
    assert connection.take()[1] == ["mqtt: no fresh output of roof has come yet; check the topics"]


def test_a_retained_reading_counts_only_by_its_own_time_or_if_it_is_a_state(tmp_path):
    timed = {"of": "demand", "topic": "m", "key": "p.0", "unit": "kW", "time_key": "t", "negate": True}
    messages = [("e/site/battery/soc", b"62", True), ("e/loadpoints/1/connected", b"false", True)]
    messages += [
        ("m", b'{"p": [-2], "t": "2026-01-05T01:00+01:00"}', True),
        ("m", b'{"p": [3], "t": %d}' % (now() + 10**6)),
    ]
    assert heard(tmp_path, messages, evcc="e", reading=[timed])[0] == {
        "demand": [(1_767_571_200_000, 0.002)],
        "plugged of car": [(0, 0.0)],
    }


@pytest.mark.parametrize(
    "payload", [b"\xff", b"nan", b"{}", b'{"p": null}', b'{"p": true}', b'{"p": 1e999}', b"[" * 10**5]
)
def test_rubbish_is_a_warning(tmp_path, payload):
    readings, warnings = heard(
        tmp_path, [("m", payload)], reading=[{"of": "demand", "topic": "m", "key": "p", "unit": "W"}]
    )
    assert (readings, warnings) == ({}, ["mqtt: m gave no usable demand; check its key and time_key"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reading": [{"of": "level of stor", "topic": "m", "unit": "%"}]}, "use one of demand, output of roof"),
        ({"reading": [{"of": "demand", "topic": "m"}]}, "the unit of demand is missing.*W, kW, MW"),
        ({"reading": [{"of": "demand", "topic": "m", "unit": "kWh"}]}, "does not fit"),
        ({"reading": [{"of": "demand", "topic": "m/#", "unit": "W"}]}, "wildcard"),
        (
            {"reading": [{"of": "demand", "topic": each, "unit": "W"} for each in "ab"]},
            "two tables have `of = 'demand'`",
        ),
        ({"broker": "me:s3cret@host:1883"}, "write only host:port"),
        ({"ca_file": "none.pem"}, "is missing or is no PEM file"),
        ({"password_file": "p"}, "needs a username"),
    ],
)
def test_bad_settings_name_the_file_the_field_and_the_cure(tmp_path, settings, message):
    with pytest.raises(DmacError, match=f"agent.toml: mqtt.*{message}") as error:
        connection_for(tmp_path, spec_with(**settings), Display())
    assert "s3cret" not in str(error.value)


def test_the_settings_survive_a_rewrite_of_the_file():
    spec = spec_with(reading=[{"of": "demand", "topic": 'a "b"', "unit": "W", "negate": True}])
    assert convert(tomllib.loads(toml_bytes(spec, "").decode()), AgentSpec, "") == spec
