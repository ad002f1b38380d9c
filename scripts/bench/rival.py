"""DISROPT 0.1.9 on the same problem and graph, with the best step that a sweep finds."""

import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from dmac.studies.reference import solve
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_topologies.spectrum import incidence

ACCURACY = 0.01
CAP_SECONDS = 120


def task_for(system: Path) -> tuple[dict, np.ndarray]:
    """The system as disropt_rank.py reads it, and the optimal dispatch."""
    whole = WholeSystem.load(system)
    units = [owner.spec.generator[0] for owner in whole.owners]
    links, weights = incidence(len(units), whole.network.edges())
    task = {key: [getattr(unit, key) for unit in units] for key in ("c2", "c1", "pmax")}
    task["demand"] = [owner.spec.demand for owner in whole.owners]
    task["weights"] = (np.eye(len(units)) - ((links.T * weights) @ links).toarray()).tolist()
    task["start"] = parameters_for(whole.network).start_price
    return task, np.concatenate(list(solve(whole).dispatch.values()))


def outputs(task: dict, prices: np.ndarray) -> np.ndarray:
    """Each agent's next response. That is far closer to the optimum than the running average that DISROPT returns."""
    return ((prices @ task["weights"] - task["c1"]) / (2 * np.array(task["c2"]))).clip(0, task["pmax"])


def tuned(task: dict, optimum: np.ndarray, most_rounds: int = 20_000) -> dict:
    """The step gain/(k + 1)^decay that first gets within ACCURACY, found on the same iteration in numpy."""
    steps = np.array(list(itertools.product(np.geomspace(0.002, 5, 60), np.linspace(0.5, 1, 11))))
    arrays = {key: np.array(value) for key, value in task.items()}
    prices = np.full((len(steps), len(optimum)), task["start"])
    for k in range(most_rounds):
        x = outputs(arrays, prices)
        errors = np.abs(x - optimum).max(1)
        if errors.min() <= ACCURACY:
            break
        prices = (prices @ arrays["weights"] + steps[:, :1] / (k + 1) ** steps[:, 1:] * (arrays["demand"] - x)).clip(0)
    gain, decay = steps[errors.argmin()].tolist()
    return task | {"gain": gain, "decay": decay, "rounds": k}


def run(task: dict, optimum: np.ndarray, scratch: Path) -> dict:
    """Runs the task under MPI. Returns its seconds, its rounds a second, and its largest error in MW."""
    path = scratch / "disropt.json"
    path.write_text(json.dumps(task))
    mpi = ["mpirun", "--oversubscribe", "--mca", "btl", "self,vader", "--timeout", str(CAP_SECONDS)]
    if os.geteuid() == 0:
        mpi.append("--allow-run-as-root")
    rank = [sys.executable, "-W", "ignore", str(Path(__file__).with_name("disropt_rank.py")), str(path)]
    began = time.perf_counter()
    done = subprocess.run([*mpi, "-np", str(len(optimum)), *rank], capture_output=True, text=True)
    seconds = time.perf_counter() - began
    if seconds >= CAP_SECONDS:
        return {"seconds": CAP_SECONDS, "rate": None, "error": None}
    if done.returncode:
        raise RuntimeError(done.stderr)
    found = json.loads(done.stdout.splitlines()[-1])
    error = float(np.abs(outputs(task, np.array(found["prices"])) - optimum).max())
    return {"seconds": seconds, "rate": found["rate"], "error": error}
