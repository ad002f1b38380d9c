"""What the tests of the service share."""

import os

from dmac_protocol.slots import label_of
from harness.chaos import HOUR, START
from support import plans_of, saved, system_of

_IMPORTS = """
import os, time
from dmac_agent.runs.run import Rounds
from dmac_agent.transport.exchange import Exchange
"""
_AWAY = """
from dmac_agent.service.inputs import Inputs
from dmac_protocol.errors import DmacError
def at(self, slot, live=None, real=Inputs.at):
    inputs = real(self, slot, live)
    if (slot - {start}) // self.network.period_hours // 3_600_000 in {slots}.get(self.agent_id, ()):
        inputs.fault = DmacError("away")
    return inputs
Inputs.at = at
"""


def fast(slots, first=0):
    return [f"--start={label_of(START + first * HOUR)}", f"--slots={slots}", "--fast"]


def append(system, name, text):
    path = system / "agents" / name / "agent.toml"
    top, _, rest = path.read_text().partition("\n[")
    path.write_text(f"{top}\n{text}\n[{rest}")


def in_seconds(folder, seconds, size=4):
    agents = [
        {"id": f"mg0{k}", "demand": 9.0, "generator": [{"c2": 0.1, "c1": k, "pmax": 30.0}]} for k in range(1, size + 1)
    ]
    return saved(system_of(agents, 3, hours=seconds / 3600, privacy="exact"), folder)


def sabotaged(folder, code, names=("mg01",)):
    """Command prefixes under which these parties run that code first."""
    (folder / "sitecustomize.py").write_text(f"{_IMPORTS}\n{code}\n")
    return {name: ["env", f"PYTHONPATH={folder}"] for name in names}


def away(folder, slots, code=""):
    """An environment in which these owners stay out of these slots, which count from the first."""
    sabotaged(folder, _AWAY.format(start=START, slots=slots) + code)
    return os.environ | {"PYTHONPATH": str(folder)}


def first_nets(system, names):
    """What these owners export together in each slot."""
    return [sum(plan["net"][0] for plan in plans) for plans in zip(*(plans_of(system, x) for x in names), strict=True)]
