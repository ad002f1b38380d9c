import base64
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from dmac.operation.deploy import kubernetes
from dmac.operation.deploy.naming import host_name
from dmac_protocol.health import Health
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of
from harness.cluster import Cluster
from support import ROOT, cli, edit, saved, system_of

IDS = ["north", "No. 2: $HOME %n", "coordinator", '"yes"']


@pytest.fixture
def odd(tmp_path):
    agents = [{"id": name, "demand": 1.0, "generator": [{"c2": 0.1, "c1": 1.0, "pmax": 9.0}]} for name in IDS]
    (tmp_path / "a $b %c").mkdir()
    return saved(system_of(agents, topology="line"), tmp_path / "a $b %c")


def test_the_root_compose_file_is_deploys_output():
    assert cli("deploy", "--demo").out == (ROOT / "docker-compose.yml").read_text()


def test_in_the_demo_each_container_mounts_only_its_own():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    street = {name: services.pop(name) for name in list(services) if services[name].get("profiles") == ["street"]}
    assert street["street-agents"]["ports"] == ["127.0.0.1:8001-8013:8001-8013"]
    assert [name for name, service in services.items() if "build" in service] == ["setup"]
    assert {service["pull_policy"] for service in services.values()} == {"build", "never"}
    parties = services.keys() - {"setup", "verifier"}
    assert len(parties) == 15
    for name in parties:
        assert [mount.split(":")[0] for mount in services[name]["volumes"]] == ["public", name]
        assert services[name]["command"][-1] == "--privacy=${DMAC_PRIVACY:-paper}"


def test_the_demos_set_up_keeps_what_is_there(tmp_path):
    cli("deploy", tmp_path, "--fill-demo-volumes")
    first = load_network(tmp_path)
    cli("deploy", tmp_path, "--fill-demo-volumes")
    assert load_network(tmp_path) == first
    assert first.agents[0].address == "mg01:7000"


def test_compose_for_any_system(odd, tmp_path):
    cli("deploy", odd, "--out", tmp_path / "out")
    services = yaml.safe_load((tmp_path / "out" / "docker-compose.yml").read_text())["services"]
    assert len(services) == len(IDS) + 2
    for member in load_network(tmp_path / "out").agents:
        _, own = services[member.address.split(":")[0]]["volumes"]
        assert f"--id={member.id}".replace("$", "$$") in services[member.address.split(":")[0]]["command"]
        assert member.id.replace('"', '\\"') in (ROOT / own["source"].replace("$$", "$") / "agent.toml").read_text()


def test_kubernetes_manifests_are_valid_and_follow_the_graph(odd, tmp_path):
    cli("deploy", odd, "--to=kubernetes", "--out", tmp_path / "out")
    found = {}
    for path in (tmp_path / "out").iterdir():
        for manifest in yaml.safe_load_all(path.read_text()):
            kubernetes_validate.validate(manifest, "1.34", strict=True)
            found[manifest["kind"], manifest["metadata"]["name"]] = manifest
            assert (path.stat().st_mode & 0o077 == 0) == (manifest["kind"] == "Secret")
            assert path.name.endswith(".volume.yaml") == (manifest["kind"] == "PersistentVolumeClaim")
    for name, neighbours in Cluster(odd).neighbours.items():
        (rule,) = found["NetworkPolicy", host_name(name)]["spec"]["ingress"]
        assert [peer["podSelector"]["matchLabels"]["diff-dmac/party"] for peer in rule["from"]] == list(
            map(host_name, neighbours)
        )
        assert ("PersistentVolumeClaim", host_name(name)) in found

    # The pod's first step, run here: it makes the key private, and keeps the volume's newer ledger.
    secret, volume = tmp_path / "secret", tmp_path / "volume"
    for folder, ledger in ((secret, "old"), (volume, "new")):
        folder.mkdir()
        (folder / "ledger.json").write_text(ledger)
    for name, data in found["Secret", "north"]["data"].items():
        (secret / name).write_bytes(base64.b64decode(data))
    script = found["Job", "north"]["spec"]["template"]["spec"]["initContainers"][0]["command"][2]
    subprocess.run(["sh", "-c", script.replace("/secret", str(secret)), "sh", volume], check=True)
    assert (volume / "secret.key").stat().st_mode & 0o777 == 0o600
    assert (volume / "ledger.json").read_text() == "new"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_units_are_valid(odd, tmp_path):
    cli("deploy", odd, "--to=systemd", "--out", tmp_path / "out")
    units = sorted((tmp_path / "out").iterdir())
    assert len(units) == len(IDS) + 1
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True, timeout=60)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "dmac" in line]) == (0, [])
    assert any('"--id=No. 2: $$HOME %%n"' in unit.read_text() for unit in units)


@pytest.mark.slow
def test_the_service_is_deployed_to_each_target(odd, tmp_path):
    (odd / "agents" / "north" / "profiles.csv").write_text("time,demand\n2026-01-05T00:00Z,1\n")
    edit(odd / "network.toml", "format = 1", "format = 1\nservice = true")
    for target in ("compose", "kubernetes", "systemd"):
        cli("deploy", odd, "--to", target, "--out", tmp_path / target)
    services = yaml.safe_load((tmp_path / "compose" / "docker-compose.yml").read_text())["services"]
    assert [(each["command"][0], each["restart"]) for each in services.values()] == [("serve", "unless-stopped")] * 5
    assert services["coordinator"]["command"][2] == "--coordinator"

    manifests = [each for path in (tmp_path / "kubernetes").iterdir() for each in yaml.safe_load_all(path.read_text())]
    for manifest in manifests:
        kubernetes_validate.validate(manifest, "1.34", strict=True)
    pods = [each["spec"]["template"]["spec"] for each in manifests if each["kind"] in ("Deployment", "Job")]
    assert [pod["containers"][0]["args"][0] for pod in pods] == ["serve"] * 5
    assert sum("profiles.csv" in each["data"] for each in manifests if each["kind"] == "Secret") == 1

    policies = [each["spec"]["ingress"] for each in manifests if each["kind"] == "NetworkPolicy"]
    assert [rules[-1] for rules in policies] == [{"ports": [{"port": 9100}]}] * 5

    units = sorted((tmp_path / "systemd").iterdir())
    assert all("time-sync.target" in unit.read_text() and "WatchdogSec" in unit.read_text() for unit in units)
    assert all('"serve"' in unit.read_text() and "Restart=always" in unit.read_text() for unit in units)
    if shutil.which("systemd-analyze"):
        subprocess.run(["systemd-analyze", "verify", *units], check=True, timeout=60)
    assert "one run" in cli("deploy", odd, "--once", "--out", tmp_path / "once").out


def test_a_new_pod_keeps_what_its_owner_changed_and_90_days_of_profiles_fit(odd, tmp_path):
    own, volume, rng = odd / "agents" / "north", tmp_path / "volume", random.Random(0)
    rows = "".join(f"{label_of(900_000 * k)},{rng.random():.6f},{rng.random():.6f}\n" for k in range(90 * 96))
    (own / "profiles.csv").write_text(f"time,demand,available of roof\n{rows}")

    def start_pod():
        files, _ = kubernetes.files(odd, load_network(odd), "image", service=True)
        secret, folder = yaml.safe_load(files["north.secret.yaml"]), Path(tempfile.mkdtemp(dir=tmp_path))
        assert len(json.dumps(secret)) < 256 * 1024
        for name, data in secret["data"].items():
            (folder / name).write_bytes(base64.b64decode(data))
        pod = list(yaml.safe_load_all(files["north.yaml"]))[-1]["spec"]["template"]["spec"]
        script = pod["initContainers"][0]["command"][2].replace("/secret ", f"{folder} ")
        subprocess.run(["sh", "-c", script, "sh", volume], check=True)
        return (volume / "agent.toml").read_text()

    edited = start_pod() + "\n[budget]\nepsilon = 5.0\n"
    assert (volume / "profiles.csv").read_text().endswith(rows)
    (volume / "agent.toml").write_text(edited)
    cli("keygen", odd, "--id=north", "--new-key")
    assert start_pod() == edited
    assert (volume / "secret.key").read_text() == (own / "secret.key").read_text()
    edit(own / "agent.toml", "9.0", "8.0")
    assert "8.0" in start_pod()
    assert (volume / "agent.toml.old").read_text() == edited


def test_a_serving_party_tells_systemds_watchdog_that_it_lives(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0dmac-test-{os.getpid()}")
        monkeypatch.setenv("NOTIFY_SOCKET", f"@dmac-test-{os.getpid()}")
        Health([]).beat()
        assert systemd.recv(99, socket.MSG_DONTWAIT) == b"WATCHDOG=1"


def test_the_venv_script_falls_back_where_a_pin_cannot_be_installed(tmp_path):
    """pip is emulated, by one that fails on the constraints."""
    for folder in ("scripts", ".venv/bin"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("scripts/venv", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    for name in ("pip", "python"):
        (tmp_path / ".venv/bin" / name).write_text('#!/bin/sh\necho "$@" >>calls\n! echo "$@" | grep -q constraint\n')
        (tmp_path / ".venv/bin" / name).chmod(0o755)
    subprocess.run([tmp_path / "scripts/venv"], check=True, timeout=60, env=os.environ | {"PYTHON": sys.executable})
    assert ["constraint" in line for line in (tmp_path / "calls").read_text().splitlines()] == [True, False]
