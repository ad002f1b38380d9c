"""The public Python API."""

import json
import os
import random
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dmac.operation.launch import as_flags, dmac_command
from dmac.operation.own_rule import admit_rule
from dmac.operation.summary import span
from dmac.studies import simulation
from dmac.studies.reference import Solution, solve
from dmac.studies.schedule import Record, Schedule
from dmac.studies.simulation import Simulation
from dmac.studies.verification import verify
from dmac.systems import build
from dmac.systems.description import description, lines_description
from dmac.systems.draft import AgentData, Draft, draft_from
from dmac.systems.examples import EXAMPLES
from dmac.systems.importers import ImportOptions, import_file
from dmac.systems.importers.limits import read_limits
from dmac.systems.importers.options import Frame, Source
from dmac.systems.settlements import settlement_notes
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.rules.base import GossipRule
from dmac_agent.arrays import Array
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.network import SETTLEMENTS, Network, Settlement, load_network, with_options
from dmac_protocol.size_limits import MAX_PERIODS

__all__ = ["DmacError", "ExitStatus", "GossipRule", "Run", "Simulation", "Solution", "System"]

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Run:
    """A converged run. Arrays have one value a period, and `dispatch` maps each id to its x, in MW."""

    status: str
    rounds: int
    round_seconds: float
    epsilon: float | None
    price: Array
    dispatch: dict[str, Array]
    imbalance: Array
    cost: float
    reference: Solution
    totals: int | None = None
    warnings: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    flows: dict[str, Array] = field(default_factory=dict)
    bus_prices: dict[str, Array] = field(default_factory=dict)
    _schedules: tuple[Schedule, ...] = ()
    search: str | None = None

    @property
    def by_unit(self) -> list[Record]:
        """One record for each owner, unit and period. Like the next two, `pandas.DataFrame` takes it as it is."""
        return [record for each in self._schedules for record in each.by_unit()]

    @property
    def by_period(self) -> list[Record]:
        """One record for each owner and period."""
        return [record for each in self._schedules for record in each.by_period()]

    @property
    def by_owner(self) -> list[Record]:
        """Each owner's bill, and its saving against going alone."""
        return [each.account() for each in self._schedules]

    def __repr__(self) -> str:
        size = f"{len(self.dispatch)} owners, {len(self.price)} period(s)"
        warned = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<Run {self.status}: {size}, cost {self.cost:.6g}, price {span(self.price.tolist(), '.6g')}{warned}>"


class System:
    """A network with every owner's data, for studies. Bad input and failed runs raise DmacError.

    `System(folder)` opens one that `dmac init` made. The other constructors take `folder` too;
    without it, files go to a temporary folder that lasts as long as the object.

    `**options` are `privacy` (the mode), `fee`, and the keys of [privacy] and [solver], such as `epsilon`. `rule` may
    also be a subclass of `GossipRule`, or `file.py:Class`.
    """

    def __init__(self, folder: StrPath) -> None:
        load_network(Path(folder))
        self._folder: Path | None = Path(folder).absolute()
        self._unsaved: WholeSystem | None = None
        self.notes: list[str] = []
        """What was understood of the input, as `dmac init` says it."""

    @classmethod
    def from_arrays(
        cls,
        *,
        c2: ArrayLike = 0.0,
        c1: ArrayLike,
        c0: ArrayLike = 0.0,
        pmin: ArrayLike = 0.0,
        pmax: ArrayLike,
        demand: ArrayLike,
        a: ArrayLike = 1.0,
        ids: Sequence[str] | None = None,
        topology: StrPath = "ring-random",
        seed: int = 0,
        privacy: str | None = None,
        folder: StrPath | None = None,
    ) -> Self:
        """One generator an agent, from one number for all or one an agent.

        c1, pmin, pmax and demand may also be arrays of agents × periods.
        """
        given = {"c2": c2, "c1": c1, "c0": c0, "pmin": pmin, "pmax": pmax, "a": a, "demand": demand}
        try:
            arrays = {key: np.asarray(value, float) for key, value in given.items()}
            (size,) = np.broadcast_shapes((1 if ids is None else len(ids),), *(x.shape[:1] for x in arrays.values()))
            columns = {key: np.broadcast_to(x, (size, *x.shape[1:])).tolist() for key, x in arrays.items()}
            names = [f"mg{number + 1:02}" for number in range(size)] if ids is None else list(map(str, ids))
            rows = [dict(zip(columns, row, strict=True)) for _, *row in zip(names, *columns.values(), strict=True)]
        except (TypeError, ValueError):
            lengths = ", ".join(
                f"{k} has {len(v)}"
                for k, v in (given | {"ids": ids}).items()
                if isinstance(v, list | tuple | np.ndarray) and np.iterable(v)
            )
            raise DmacError(f"from_arrays: give numbers, with one row for each agent; {lengths}") from None
        periods = max((x.shape[1] for x in arrays.values() if x.ndim > 1), default=1)
        if not 1 <= periods <= MAX_PERIODS:
            raise DmacError(f"from_arrays: there are {periods} periods; give 1 to {MAX_PERIODS}")
        agents: list[AgentData] = [
            {"id": name, "demand": row.pop("demand"), "generator": [row]} for name, row in zip(names, rows, strict=True)
        ]
        draft = draft_from(agents, "from_arrays", periods)
        return cls._from_whole(draft, designed(draft, topology, seed, privacy), folder)

    @classmethod
    def from_file(
        cls,
        path: StrPath | Frame,
        *,
        agents: int | None = None,
        per_unit: bool = False,
        profiles: StrPath | Frame | Sequence[StrPath | Frame] | None = None,
        period_hours: float | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheets: str | Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        lines: str = "none",
        limits: StrPath | Frame | None = None,
        topology: StrPath = "ring-random",
        seed: int = 0,
        privacy: str | None = None,
        folder: StrPath | None = None,
        settlement: Settlement | None = None,
        fee: float | None = None,
    ) -> Self:
        """A CSV or xlsx table, a pandas DataFrame, or a MATPOWER case. The arguments are those of `dmac init`."""
        given = [profiles] if profiles is None or isinstance(profiles, str | os.PathLike | Frame) else profiles
        tables = [_source(each) for each in given if not (each is None or (isinstance(each, str) and not each))]
        sheet_names = [sheets] if isinstance(sheets, str) else sheets
        titles = list((columns or {}).items())
        options = ImportOptions(agents, per_unit, tables, period_hours, encoding, decimal, sheet_names, titles)
        if settlement not in (None, *SETTLEMENTS):
            raise DmacError(f"no settlement is called {settlement!r}; choose one of {', '.join(SETTLEMENTS)}")
        draft = import_file(_source(path), options).settling(settlement, fee)
        table = None if limits is None else _source(limits)
        return cls._from_whole(draft, designed(draft, topology, seed, privacy, lines, table, options), folder)

    @classmethod
    def example(
        cls,
        name: str = "paper",
        *,
        agents: int = 14,
        topology: StrPath = "ring-random",
        seed: int = 0,
        privacy: str | None = None,
        folder: StrPath | None = None,
    ) -> Self:
        """One of `paper`, `day-ahead`, `general`, `emissions`, `feeder`, `street` and `suppliers`.

        The `agents` of the last two are their homes.
        """
        if name not in EXAMPLES:
            raise DmacError(f"no example is called {name!r}; choose one of {', '.join(EXAMPLES)}")
        draft = EXAMPLES[name](agents, random.Random(seed))
        return cls._from_whole(draft, designed(draft, topology, seed, privacy), folder)

    @classmethod
    def _from_whole(cls, draft: Draft, whole: WholeSystem, folder: StrPath | None) -> Self:
        system = cls.__new__(cls)
        system._folder = None
        system._unsaved = whole
        system.notes = description(draft) + lines_description(whole.network)
        system.notes += settlement_notes(whole.network, draft.specs)
        if folder is not None:
            build.save(whole, Path(folder))
            system._folder = Path(folder).absolute()
            system._unsaved = None
        return system

    def __repr__(self) -> str:
        network = self._network()
        return f"<System: {len(network.agents)} owners, {network.periods} period(s), privacy {network.privacy.mode}>"

    def _network(self) -> Network:
        return self._unsaved.network if self._unsaved else load_network(self.folder)

    @property
    def folder(self) -> Path:
        """Where the system's files are."""
        if self._folder is None:
            folder = Path(tempfile.mkdtemp(prefix="dmac-"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            build.save(self._whole(), folder)
            self._folder = folder
            self._unsaved = None
        return self._folder

    @property
    def ids(self) -> list[str]:
        return self._network().ids

    def _whole(self) -> WholeSystem:
        return self._unsaved or WholeSystem.load(self.folder)

    def reference(self) -> Solution:
        """The centralized optimum. With own suppliers, it is the same three steps solved centrally."""
        return solve(self._whole())

    def simulate(self, trials: int = 100, *, seed: int = 0, **options: Any) -> Simulation:
        """Many trials in this process. No ledger is charged."""
        return simulation.simulate(self._whole().with_options(_with_rule_admitted(options)), trials, seed)

    def audit(self, trials: int | None = None, *, seed: int = 0, **options: Any) -> dict[str, Any]:
        """Attack the system in simulation. Returns what `dmac audit --json` prints."""
        from dmac.studies.audit import audit_system

        return audit_system(self._whole().with_options(_with_rule_admitted(options)), None, trials, seed, 1.0)

    def run(self, **options: Any) -> Run:
        """One run as real processes, verified against the reference."""
        network = load_network(self.folder)
        options = _with_rule_admitted(options)
        with_options(network, options)  # Refuses bad options before any process starts.
        run_in_new_process(self.folder, options, quiet=True)
        verification = verify(self.folder)
        if verification.fault:
            raise DmacError(verification.fault, ExitStatus.CHECK_FAILED)
        summary = verification.summary()
        return Run(
            **{key: summary[key] for key in ("status", "rounds", "round_seconds", "epsilon", "cost", "totals")},
            search=summary["search"],
            times=tuple(summary["times"]),
            flows={name: np.array(x) for name, x in summary["flows"].items()},
            bus_prices={name: np.array(x) for name, x in summary["bus_prices"].items()},
            _schedules=tuple(verification.schedules()),
            warnings=tuple(summary["warnings"]),
            price=np.array(summary["price"]),
            dispatch={name: np.array(x) for name, x in summary["dispatch"].items()},
            imbalance=verification.imbalance,
            reference=verification.reference,
        )

    def report(self, path: StrPath, *, view: str = "trusted", agent: str | None = None) -> Path:
        """Write the latest run's HTML report. `view` is `trusted`, `operator`, or `owner` with `agent`."""
        from dmac.studies.report import write_report

        write_report(self.folder, Path(path), view, agent)
        return Path(path)


def designed(
    draft: Draft,
    topology: StrPath,
    seed: int,
    privacy: str | None,
    lines: str | None = None,
    limits: Source | None = None,
    options: ImportOptions | None = None,
) -> WholeSystem:
    """A system in memory, with its limits read and its lines picked."""
    if limits is not None:
        ids = [spec.id for spec in draft.specs]
        draft.limits += read_limits(limits, options or ImportOptions(), ids, draft.times, draft.periods, draft.hours)
    if lines in (None, "none"):
        return build.design(draft, os.fspath(topology), seed, privacy)
    from dmac.studies.critical_lines import watching

    if draft.no_grid_note:
        raise DmacError(f"--lines needs the case's branches. {draft.no_grid_note}")
    return build.design(draft, os.fspath(topology), seed, privacy, lambda whole: watching(whole, lines or "none"))


def _with_rule_admitted(options: dict[str, Any]) -> dict[str, Any]:
    """Admit a rule of the user's own, given as a class or as `file.py:Class`, and put its name in the options."""
    rule = options.get("rule")
    is_own = isinstance(rule, type) or (isinstance(rule, str) and ":" in rule)
    return options | {"rule": admit_rule(options["rule"])} if is_own else options


def _source(given: StrPath | Frame) -> Source:
    return given if isinstance(given, Frame) else Path(given)


def run_in_new_process(folder: Path, options: dict[str, Any], quiet: bool) -> None:
    """Run `dmac run` as a child process, and raise its error if it fails.

    A caller that holds private data must not be the launcher, whose memory every agent inherits.
    """
    command = dmac_command("run", str(folder.absolute()), "--json", *as_flags(options))
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE if quiet else None, text=True
    ) as child:
        try:
            output, errors = child.communicate()
        except BaseException:
            child.terminate()
            child.communicate()
            raise
    if child.returncode not in list(ExitStatus) or not output:
        raise DmacError(f"the launcher ended with status {child.returncode}. {errors or ''}", ExitStatus.INTERNAL)
    if child.returncode:
        causes = [line for line in (errors or "").splitlines() if line.startswith("agent ")]
        raise DmacError("\n".join([*causes, json.loads(output)["message"]]), ExitStatus(child.returncode))
