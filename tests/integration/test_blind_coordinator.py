"""Recognisable private numbers reach nothing that the coordinator receives, opens or writes."""

import json
import os
import re

import msgpack
import numpy as np
import pytest

from support import cli, edit, saved, system_of

SPY = """
import os, sys
import dmac_coordinator.run_loop as service

coordinator, record = os.getpid(), open(os.environ["SPY_RECORD"], "a", buffering=1)
def note(kind, text):
    if os.getpid() == coordinator:
        record.write(f"{kind} {text}\\n")
sys.addaudithook(lambda event, args: note("opened", args[0]) if event == "open" else None)
decode = service.decode_report
service.decode_report = lambda data: (note("received", data.hex()), decode(data))[1]
"""


def numbers_in(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [number for item in value for number in numbers_in(item)]
    if isinstance(value, str):
        return [float(found) for found in re.findall(r"\d+\.\d+", value)]
    return [value] if isinstance(value, float) else []


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (None, 0),
        (("c2 = 0.0312345", "c2 = 0.00312345"), 2),
        (("pmax = 81.23457", 'pmax = "81.23457"'), 2),
        (("pmax = 81.23457", "pmax = 81.23457 MW"), 2),
        (("[[generator]]", '[[block]]\ncoupling=[[1]]\nlower=[0]\nupper=[1]\npython="cost.py:f"\n[[generator]]'), 2),
    ],
)
def test_the_coordinator_meets_no_private_number(tmp_path, fault, status):
    agents = [
        {
            "id": f"a{n}",
            "demand": 17.654321 + n,
            "generator": [
                {"c2": 0.0312345 + n / 100, "c1": 2.718281 + n, "c0": 99.87654, "pmin": 1.414213, "pmax": 81.23457 + n}
            ],
        }
        for n in range(4)
    ]
    system = saved(system_of(agents, d_zeta=0.1), tmp_path)
    private = [*numbers_in(agents), 0.00312345]
    (system / "agents" / "a0" / "cost.py").write_text("def f(x):\n    raise ValueError('my c2 is 0.0312345')\n")
    if fault:
        edit(system / "agents" / "a0" / "agent.toml", *fault)
    (tmp_path / "sitecustomize.py").write_text(SPY)
    spying = os.environ | {"PYTHONPATH": str(tmp_path), "SPY_RECORD": str(tmp_path / "record")}
    done = cli("run", system, "--json", status=status, env=spying)

    record = [line.split(" ", 1) for line in (tmp_path / "record").read_text().splitlines()]
    opened = [text for kind, text in record if kind == "opened" and str(system) in text]
    assert any("network.toml" in path for path in opened)
    assert not [path for path in opened if "/agents" in path]
    received = [msgpack.unpackb(bytes.fromhex(text)) for kind, text in record if kind == "received"]
    assert received
    for path in system.glob("agents/*/result.json"):
        result = json.loads(path.read_text())
        private += [*result["dispatch"], result["cost"], result["epsilon"]] if result["run"] else []
    written = [path.read_text() for path in (system / "network.toml", *system.glob("coordinator/logs/*"))]
    seen = numbers_in([received, done.out, done.err, written])
    assert not np.isclose(np.abs(seen)[:, None], private, rtol=2e-6, atol=0).any()
    vectors = [report[-1]["price"] for report in received if report[-1]]
    assert len({str(vector) for vector in vectors}) <= 4  # One final price an agent, and no round's values.
