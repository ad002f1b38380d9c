"""One MPI rank of DISROPT's dual subgradient method. Rank 0 prints its speed and the dispatch."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import DualSubgradientMethod
from disropt.functions import QuadraticForm, Variable
from disropt.problems import ConstraintCoupledProblem
from mpi4py import MPI

task = json.loads(Path(sys.argv[1]).read_text())
world = MPI.COMM_WORLD
me = world.Get_rank()
c2, c1, pmax, demand = (task[key][me] for key in ("c2", "c1", "pmax", "demand"))
weights = task["weights"][me]
near = [other for other, weight in enumerate(weights) if weight and other != me]

x = Variable(1)
agent = Agent(in_neighbors=near, out_neighbors=near, in_weights=weights)
cost = QuadraticForm(x, np.array([[c2]]), np.array([[c1]]))
agent.set_problem(ConstraintCoupledProblem(cost, [x >= 0, x <= pmax], demand - x))
method = DualSubgradientMethod(agent, initial_condition=np.full((1, 1), task["start"]))

world.Barrier()
began = time.perf_counter()
method.run(iterations=task["rounds"], stepsize=lambda k: task["gain"] / (k + 1) ** task["decay"])
seconds = time.perf_counter() - began

prices = np.array(world.allgather(float(method.get_result()[0].item())))
if me == 0:
    print(json.dumps({"rate": task["rounds"] / seconds, "prices": prices.tolist()}))
