"""What a run leaves in its owner's folder."""

import time
import traceback
import zlib
from pathlib import Path

from msgspec import Raw, Struct, json

from dmac_agent.bills import Stake
from dmac_agent.units.base.unit import UnitOutput
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.files import link_durably, write_durably
from dmac_protocol.messages import Fault, Outcome
from dmac_protocol.schema import read_json, write_json

RESULT_FILE = "result.json"


class Sample(Struct):
    round: int
    price: list[float]
    supply: list[float]


class Learned(Struct, omit_defaults=True):
    """One step of the totals rule; docs/reference.md gives the order of the numbers."""

    query: list[float]
    total: list[float]
    slopes: bytes | None = None
    """A matrix of the Newton search: little-endian doubles, compressed by zlib."""


class LearnedSteps:
    """Collects a run's steps as JSON, which is smaller than floats. Matrices are compressed only when it is over."""

    def __init__(self) -> None:
        self._steps: list[Raw | Learned] = []

    def add(self, query: list[float], total: list[float], matrix: bytes | None) -> int:
        """Keep a step, and return about how many bytes it takes."""
        step = Learned(query, total, matrix) if matrix else Raw(json.encode(Learned(query, total)))
        self._steps.append(step)
        return len(step) if isinstance(step, Raw) else len(matrix or b"") + 32 * (len(query) + len(total))

    def encoded(self) -> list[Raw]:
        for place, step in enumerate(self._steps):
            if isinstance(step, Learned):
                packed = Learned(step.query, step.total, zlib.compress(step.slopes or b"", 1))
                self._steps[place] = Raw(json.encode(packed))
        return [step for step in self._steps if isinstance(step, Raw)]


class Result(Struct, kw_only=True):
    """One owner's result.json. Only a converged run has a dispatch.

    `epsilon` is the agent's own, at most the published one. An attempt that reached no run has an empty `run`.
    """

    format: int
    id: str
    run: str = ""
    started: float
    date: str = ""
    """`started`, for people to read."""
    inputs: str = ""
    status: str = "failed"
    message: str
    privacy: str
    rule: str
    published_epsilon: float | None = None
    expected_imbalance: float = 0.0
    epsilon: float | None = None
    blur_epsilon: float | None = None
    outcome: Outcome | None = None
    dispatch: list[float] | None = None
    cost: float | None = None
    units: list[UnitOutput] = []
    trace: list[Sample] = []
    totals: int | None = None
    hops: int | None = None
    learned: list[Raw] | None = None
    """Each is the JSON of a `Learned`. A week has millions of numbers, which few readers need parsed."""
    times: list[str] = []
    line_prices: dict[str, list[float]] = {}
    """Each shared constraint's multiplier, where that is not always 0."""
    bus_prices: dict[str, list[float]] = {}
    """With lines, the price at each of the owner's buses; with no grid, under the owner's id."""
    protects: str = ""
    warnings: list[str] = []
    faults: list[Fault] = []
    all_finished: bool = False
    """Whether the neighbours have told it that every agent has its result."""
    fee: float = 0.0
    alone: list[UnitOutput] = []
    """With its own supplier: the plan that the owner made alone, before the joint one."""
    stakes: list[Stake] = []
    """Where network.toml has a `settlement`: what the owner needs to know of each period to work out its bill."""


def date_of(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def read_result(folder: Path) -> Result | None:
    path = folder / RESULT_FILE
    return read_json(path, Result) if path.exists() else None


def write_result(folder: Path, result: Result) -> None:
    """Write the latest result, and keep a converged one under its run's name too."""
    if result.dispatch is None:
        write_json(folder / RESULT_FILE, result)
        return
    (folder / "results").mkdir(mode=0o700, exist_ok=True)
    write_json(kept := folder / "results" / f"{result.run}.json", result)
    link_durably(folder / RESULT_FILE, kept)


def logged_fault(folder: Path) -> DmacError:
    """Write the traceback of the exception in hand to error.log, and return an error that points there.

    The traceback may quote private values, so it stays in the owner's folder.
    """
    write_durably(folder / "error.log", traceback.format_exc().encode())
    return DmacError(f"an internal fault; see {folder / 'error.log'}", ExitStatus.INTERNAL)
