"""`dmac simulate` on a large system, in one mode: prints its seconds, rounds and peak memory."""

import json
import resource
import sys
import time
from pathlib import Path

from dmac.studies.simulation import simulate
from dmac.systems.whole_system import WholeSystem

whole = WholeSystem.load(Path(sys.argv[1])).with_options({"privacy": sys.argv[2]})
began = time.perf_counter()
result = simulate(whole, 1, 0)
seconds = time.perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(json.dumps({"status": result.status[0], "seconds": seconds, "rounds": int(result.rounds[0]), "mb": peak}))
