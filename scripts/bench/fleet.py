"""`dmac simulate` on a large system: prints links, seconds a round, rounds and peak memory."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

from dmac.studies.simulation import simulate
from dmac.studies.simulation.batch import Batch
from dmac.systems.whole import Model
from dmac_agent.algorithms.parameters import plan_for

model = Model.load(Path(sys.argv[1])).with_options({"privacy": "local"})
result = simulate(model, 1, 0)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
batch = Batch(model, plan_for(model.network), 1, np.random.default_rng(0))
began = time.perf_counter()
for _ in range(100):
    batch.advance()
seconds = (time.perf_counter() - began) / 100
print(json.dumps({"links": len(model.network.links), "seconds": seconds, "rounds": int(result.rounds[0]), "mb": peak}))
