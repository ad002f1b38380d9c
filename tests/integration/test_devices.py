"""MQTT, with a real broker."""

import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
import threading
import time

import pytest

from broker import Broker, needs_a_broker
from dmac.studies import street_demo
from dmac.systems.build import free_addresses
from dmac_protocol.layout import agent_folder
from dmac_protocol.slots import label_of, now
from harness.cluster import Cluster, wait_until
from serving import fast
from support import cli, finished, plans_of, saved, started, statuses_of, system_of

HOME, STORE = "No. 1/#+ é", "the/store #1"
ROOT = "dmac/No%2E%201%2F%23%2B%20é"
SET_POINT = f"{ROOT}/units/the%2Fstore%20%231/set_point"
READING = f'[[mqtt.reading]]\nof = "level of {STORE}"\ntopic = "inverter"\nkey = "battery.soc"\nunit = "%"\n'


def home_with(folder, settings, seconds=3600):
    """The battery is free to end empty, so it discharges if it has anything."""
    store = {"name": STORE, "power": 0.002, "energy": 0.01, "end": "free"}
    others = [{"id": name, "demand": 0.001, "generator": [{"c1": 300.0, "pmax": 0.02}]} for name in "bc"]
    agents = [{"id": HOME, "demand": 0.003, "battery": [store]}, *others]
    system = saved(system_of(agents, 2, hours=seconds / 3600, privacy="exact"), folder)
    with (agent_folder(system, HOME) / "agent.toml").open("a") as file:
        file.write(f"\n[mqtt]\n{settings}\n")
    return system


def own_plans(system):
    return plans_of(system, agent_folder(system, HOME).name)


@needs_a_broker
@pytest.mark.slow
def test_a_reading_comes_in_the_plan_changes_and_a_set_point_goes_out(tmp_path):
    with Broker(tmp_path) as broker:
        system, client = home_with(tmp_path, f'broker = "{broker.address}"\n{READING}', 1.5), broker.client()
        client.publish("inverter", '{"battery": {"soc": 90}}', retain=True)
        with Cluster(system, serve=True) as cluster:
            (system / "No. 1").mkdir()
            cluster.start()
            wait_until(lambda: client.heard.get(f"{ROOT}/status") == "agreed")
            assert (client.heard[SET_POINT], client.heard[f"{ROOT}/availability"]) == ("0", "online")  # It was stale.

            client.publish("inverter", '{"battery": {"soc": 50}}')
            wait_until(lambda: client.heard[SET_POINT] == "2000")
            wait_until(lambda: json.loads(client.heard[f"{ROOT}/plan"])["inputs"]["battery"][0]["start"] > 0.004)
            assert "mqtt" not in client.heard[f"{ROOT}/plan"].replace('"mqtt":null', "")

            broker.stop()
            wait_until(lambda: "the broker is not connected" in cluster.output(HOME))
            broker.start()
            later = broker.client()
            later.publish("inverter", '{"battery": {"soc": 0}}', retain=True)
            wait_until(lambda: later.heard.get(SET_POINT) == "0")
            configs = {topic: json.loads(text) for topic, text in later.heard.items() if topic.endswith("/config")}
            assert all(re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in configs)
            assert {each["state_topic"] for each in configs.values()} == {
                SET_POINT,
                *(f"{ROOT}/{x}" for x in ("status", "price", "net")),
            }
            assert {each["availability_topic"] for each in configs.values()} == {f"{ROOT}/availability"}

            cluster.kill(HOME)
            wait_until(lambda: later.heard[f"{ROOT}/availability"] == "offline", 5)
            time.sleep(6.5)
            last = broker.client()
            wait_until(lambda: last.heard.get(f"{ROOT}/availability") == "offline", 5)
            assert SET_POINT not in last.heard


@needs_a_broker
@pytest.mark.slow
def test_tls_and_a_password_come_from_files_and_fast_plans_go_out_only_if_asked(tmp_path):
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "cert.pem", "passwords"))
    request = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1 -keyout {key}"
    subprocess.run([*request.split(), "-out", certificate], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "me", "s3cret"], check=True, capture_output=True)
    (tmp_path / "password").write_text("s3cret\n")

    def log_in(client):
        client.username_pw_set("me", "s3cret")
        client.tls_set(certificate)

    with Broker(tmp_path, f"password_file {passwords}\ncertfile {certificate}\nkeyfile {key}") as broker:
        settings = f'broker = "{broker.address}"\nusername = "me"\npassword_file = "../../../password"'
        system, client = home_with(tmp_path, f'{settings}\nca_file = "{certificate}"'), broker.client(log_in)
        said = [cli("serve", system, *fast(1))]
        assert client.heard == {f"{ROOT}/availability": "offline"}
        with (agent_folder(system, HOME) / "agent.toml").open("a") as file:
            file.write("play_fast = true\n")
        said.append(cli("serve", system, *fast(2)))
        wait_until(lambda: json.loads(client.heard.get(f"{ROOT}/plan", "0")) == own_plans(system)[1], 5)
    written = "".join(path.read_text(errors="replace") for path in system.rglob("*") if path.is_file())
    assert "s3cret" not in written + "".join(each.out + each.err for each in said)


@pytest.mark.parametrize(
    "answer", [None, b"", b"\x20\x03\x00\x00\x00" + b"\x30\x05\x00\x09abc\xff" * 10**5], ids=["down", "mute", "rubbish"]
)
def test_a_broker_that_is_down_mute_or_sends_rubbish_costs_no_slot(tmp_path, answer):
    def babble():
        with contextlib.suppress(OSError):
            while True:
                held.append(listener.accept()[0])
                held[-1].sendall(answer)

    held = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = free_addresses(1)[0] if answer is None else f"127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=babble, daemon=True).start()
        system = home_with(tmp_path, f'broker = "{address}"\nplay_fast = true\n{READING}')
        assert cli("serve", system, *fast(3), "--json").json["agreed"] == 3
        listener.shutdown(socket.SHUT_RDWR)
    assert bool(held) == (answer is not None)
    for each in held:
        each.close()


@needs_a_broker
@pytest.mark.slow
def test_the_street_demo_closes_its_loop_and_is_settled_beside_the_service(tmp_path, monkeypatch):
    monkeypatch.setattr(street_demo, "_HORIZON", 6)
    monkeypatch.setattr(street_demo, "_DAYS", 1.1)
    system, meters = tmp_path / "s", [tmp_path / f"s/agents/home0{number}/metered.csv" for number in (1, 2, 3)]
    with Broker(tmp_path) as broker:
        street_demo.set_up(system, broker.address, seconds=3, homes=3)
        command = [sys.executable, "-m", street_demo.__name__, "devices", system, broker.address]
        devices = broker.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        broker.callback(devices.kill)
        with started("serve", system) as service:
            wait_until(lambda: all(statuses_of(system, path.parent.name)[-3:] == ["agreed"] * 3 for path in meters))
            start = label_of(now() // 3000 * 3000 - 3000)
            wait_until(lambda: all(path.exists() and f"\n{start}" in path.read_text() for path in meters))
            assert "--port-offset" in cli("settle", system, f"--start={start}", "--slots=1", status=6).err
            sums = cli("settle", system, f"--start={start}", "--slots=1", "--port-offset=500", "--json").json["sums"]
            service.send_signal(signal.SIGTERM)
            assert finished(service).status == 0
    assert sums["imported"] + sums["exported"] > 0
    before, after = plans_of(system, "home03")[-2:]
    assert after["inputs"]["house"][0]["now"] == pytest.approx(before["units"][-1]["temperature"][0], abs=0.01)
    assert "mqtt" not in "".join(after["warnings"])
