"""`dmac simulate` on a large system: prints links, seconds a round, rounds and peak memory."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

from dmac.studies.simulation import simulate
from dmac.studies.simulation.batch import Batch
from dmac.systems.whole import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for

whole = WholeSystem.load(Path(sys.argv[1])).with_options({"privacy": "local"})
result = simulate(whole, 1, 0)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
batch = Batch(whole, parameters_for(whole.network), 1, np.random.default_rng(0))
began = time.perf_counter()
for _ in range(100):
    batch.advance()
seconds = (time.perf_counter() - began) / 100
print(json.dumps({"links": len(whole.network.links), "seconds": seconds, "rounds": int(result.rounds[0]), "mb": peak}))
