"""A system's parties as separately started processes, for tests, the soak and the benchmark."""

import contextlib
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from dmac.operation.launch import dmac_command
from dmac_agent.storage.answer_digests import DIGEST_BYTES
from dmac_agent.storage.journal import record_size
from dmac_agent.storage.results import read_result
from dmac_agent.storage.run_state import DIGEST_FILE, JOURNAL_FILE
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import load_network
from dmac_topologies.connectivity import adjacency


def wait_until(condition: Callable[[], object], seconds: float = 60, every: float = 0.002) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s in vain")
        time.sleep(every)


def results_of(system: Path) -> dict[str, tuple[object, ...]]:
    """What must not differ between two runs with the same noise."""
    results = {name: read_result(agent_folder(system, name)) for name in load_network(system).ids}
    return {
        name: (result.status, result.outcome.rounds, result.outcome.price, result.dispatch)
        for name, result in results.items()
        if result and result.outcome
    }


class Cluster(AbstractContextManager["Cluster"]):
    """Leaving the block ends every process that it started."""

    def __init__(
        self, system: Path, flags: Sequence[str] = (), prefixes: dict[str, list[str]] | None = None, serve: bool = False
    ) -> None:
        self.system, self.network = system, load_network(system)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._flags, self._prefixes, self._serve = list(flags), prefixes or {}, serve
        near = adjacency(len(self.network.agents), self.network.edges())
        ids = self.network.ids
        self.neighbours = {name: [ids[other] for other in others] for name, others in zip(ids, near, strict=True)}

    def __exit__(self, *_: object) -> None:
        self.kill(*self.processes)

    def start(self, *names: str, flags: Sequence[str] = ()) -> None:
        """Start these parties, or all."""
        for name in names or ("coordinator", *self.network.ids):
            role = ["coordinator"] if name == "coordinator" else ["agent", f"--id={name}"]
            if self._serve:
                role = ["serve", "--coordinator" if name == "coordinator" else f"--id={name}"]
            command = [*self._prefixes.get(name, ()), *dmac_command(*role, str(self.system), *self._flags, *flags)]
            with (self.system / f"{name}.out").open("ab") as output:
                self.processes[name] = subprocess.Popen(command, stdout=output, stderr=output)

    def kill(self, *names: str) -> None:
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes[name].wait()

    def wait(self, *names: str, seconds: float = 300) -> dict[str, int]:
        """The exit statuses of these parties, or of all."""
        waited = {name: self.processes[name] for name in names or self.processes}
        wait_until(lambda: all(process.poll() is not None for process in waited.values()), seconds, 0.02)
        return {name: process.returncode for name, process in waited.items()}

    def output(self, name: str) -> str:
        return (self.system / f"{name}.out").read_text()

    def round_of(self, name: str) -> int:
        """How many rounds an agent has journalled; −1 if it is in no run."""
        folder = agent_folder(self.system, name)
        with contextlib.suppress(FileNotFoundError):
            return (folder / DIGEST_FILE).stat().st_size // DIGEST_BYTES - 1
        with contextlib.suppress(FileNotFoundError):
            return (folder / JOURNAL_FILE).stat().st_size // record_size(
                len(self.neighbours[name]), self.network.periods
            ) - 1
        return -1

    def reach(self, name: str, round_number: int) -> None:
        wait_until(lambda: self.round_of(name) >= round_number)
