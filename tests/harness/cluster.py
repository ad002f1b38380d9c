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
    """The parties of one system, each as a process. Leaving the block ends every process that it started.

    All get `flags`. `prefixes` has what to put before a party's command. With `serve` they run the service.
    """

    def __init__(
        self, system: Path, flags: Sequence[str] = (), prefixes: dict[str, list[str]] | None = None, serve: bool = False
    ) -> None:
        self.system = system
        self.network = load_network(system)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._flags = list(flags)
        self._prefixes = prefixes or {}
        self._serve = serve

        near = adjacency(len(self.network.agents), self.network.edges())
        ids = self.network.ids
        self.neighbours = {name: [ids[other] for other in others] for name, others in zip(ids, near, strict=True)}

    def __exit__(self, *_: object) -> None:
        self.kill(*self.processes)

    def start(self, *names: str, flags: Sequence[str] = ()) -> None:
        """Start these parties, or all."""
        for name in names or ("coordinator", *self.network.ids):
            dmac = dmac_command(*self._role(name), str(self.system), *self._flags, *flags)
            command = [*self._prefixes.get(name, ()), *dmac]
            with (self.system / f"{name}.out").open("ab") as output:
                self.processes[name] = subprocess.Popen(command, stdout=output, stderr=output)

    def _role(self, name: str) -> list[str]:
        if name == "coordinator":
            return ["serve", "--coordinator"] if self._serve else ["coordinator"]
        return ["serve" if self._serve else "agent", f"--id={name}"]

    def is_running(self, name: str) -> bool:
        return self.processes[name].poll() is None

    def kill(self, *names: str) -> None:
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes[name].wait()

    def wait(self, *names: str, seconds: float = 300) -> dict[str, int]:
        """Waits for these parties, or for all, and returns their exit statuses."""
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
            round_bytes = record_size(len(self.neighbours[name]), self.network.periods)
            return (folder / JOURNAL_FILE).stat().st_size // round_bytes - 1
        return -1

    def reach(self, name: str, round_number: int) -> None:
        """Waits until this agent has journalled that round."""
        wait_until(lambda: self.round_of(name) >= round_number)
