"""What several test files need."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import zmq

from dmac.operation.launch import dmac_command
from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac.systems.examples import microgrids
from dmac.systems.importers import ImportOptions, import_file
from dmac.systems.modes import suits_the_paper
from dmac_protocol.links.sockets import secure_client
from forked import can_fork, forked

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
CASES = ROOT.parent / "shared" / "cases"
INPUTS = CASES.with_name("inputs")
needs_cases = pytest.mark.skipif(not CASES.exists(), reason="the published test cases are not beside this checkout")

DEADLINE = 300
"""Seconds after which a command is taken to hang. The longest take 30 alone, and four times that beside other tests."""

LONG_RUN = ("--q=0.996", "--d-zeta=0.2")
"""Paper mode for about 2,300 rounds: long enough to be disturbed."""


def system_of(agents, periods=1, topology="ring-random", hours=1.0, **options):
    """In paper mode where costs allow it and else in local mode, however much noise that is, unless options say."""
    whole = build.design(draft_from(agents, "test", periods, hours), topology)
    noisy = "paper" if suits_the_paper(whole.network.bounds) else "local"
    return whole.with_options({"privacy": noisy} | options)


def fourteen(size=14, **options):
    """The five usual generators over 14 microgrids, with a = 1 and 231 MW."""
    return system_of(microgrids(size), **options)


def saved(whole, folder):
    build.save(whole, folder / "system")
    return folder / "system"


def stored(name, folder):
    """A copy of a system that an earlier release wrote."""
    system = shutil.copytree(DATA / name, folder / "old")
    for key in system.rglob("secret.key"):
        key.chmod(0o600)  # git does not store this.
    return system


def assert_same(new, old, place):
    """JSON that an earlier release printed is still printed, but for rounding. Keys may have been added."""
    if isinstance(old, dict):
        for key, item in old.items():
            assert_same(new[key], item, f"{place}.{key}")
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_same(*pair, place)
    else:
        assert new == (pytest.approx(old, rel=1e-7, abs=1e-7) if isinstance(old, float) else old), place


def on_free_ports(system):
    path = system / "network.toml"
    addresses = iter(build.free_addresses(9))
    path.write_text(re.sub(r"127\.0\.0\.1:\d+", lambda _: next(addresses), path.read_text()))
    return system


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def members_of(session):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(OSError, psutil.Error):
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextlib.contextmanager
def started(*arguments, **popen):
    """A dmac command in a session of its own, which is killed whole on the way out."""
    command = dmac_command(*map(str, arguments))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes, **popen) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _cleanly(pid, status, out, err):
    """Every command must show no traceback, and leave no process behind."""
    assert "Traceback" not in err, err
    assert not members_of(pid)
    return Done(status, out, err)


def finished(process):
    try:
        out, err = process.communicate(timeout=DEADLINE)
    except subprocess.TimeoutExpired as error:
        pytest.fail(f"it did not end in {DEADLINE} s:\n{(error.stderr or b'')[-3000:].decode(errors='replace')}")
    return _cleanly(process.pid, process.returncode, out, err)


def cli(*arguments, status=0, **popen):
    """With any of Popen's options, or another environment, it gets a new interpreter."""
    if popen or not can_fork():
        with started(*arguments, **popen) as process:
            done = finished(process)
    else:
        with forked(list(map(str, arguments)), DEADLINE) as ending:
            done = _cleanly(*ending)
    assert done.status == status, done.err
    return done


def run_and_verify(system, *flags):
    cli("run", system, *flags)
    return cli("verify", system, "--json").json


def round_message(run, number, price=(1e6,), mismatch=(1e6,)):
    return [0, 1, run, number, [0, 0, 0, 0], list(price), list(mismatch)]


@contextlib.contextmanager
def client(kind, party, key):
    with zmq.Context() as context, context.socket(kind) as connection:
        connection.linger, connection.sndtimeo = 1000, 5000
        secure_client(connection, key, party.public_key)
        connection.connect(f"tcp://{party.address}")
        yield connection


def imported(folder, units, profiles=None, **options):
    """A table of units, and perhaps one of profiles, read from these texts or bytes."""
    for name, content in (("units.csv", units), ("profiles.csv", profiles)):
        if content is not None:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    given = {"profiles": [folder / "profiles.csv"]} if profiles else {}
    return import_file(folder / "units.csv", ImportOptions(**given | options))


def plans_of(system, name):
    return [json.loads(path.read_text()) for path in sorted((system / "agents" / name / "plans").glob("*.json"))]


def statuses_of(system, name):
    return [plan["status"] for plan in plans_of(system, name)]


def running(folder, code):
    """An environment in which every process first runs this code."""
    (folder / "sitecustomize.py").write_text(code)
    return os.environ | {"PYTHONPATH": str(folder)}
