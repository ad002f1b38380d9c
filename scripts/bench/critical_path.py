"""The slowest path through one run, as if each owner had a core of its own and links took no time."""

import time
from collections.abc import Callable
from typing import NamedTuple

from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_protocol.errors import ExitStatus
from harness.in_process import agents_of


class Path(NamedTuple):
    seconds: float
    totals: int
    hops: int
    upward_bytes: int
    """What each agent sends to its parent."""
    downward_bytes: int
    """And to each of its children."""


def critical_path(whole: WholeSystem, seed: int = 0) -> Path:
    """Plays one run in this process, with a clock for each agent, and returns the latest clock with the traffic.

    It counts all arithmetic, packing, masks and digests, and the units' set-up. Not encryption or the disk.
    """
    agents = agents_of(whole, bytes([seed]))
    tree = parameters_for(whole.network).tree
    children = [[node for node, above in enumerate(tree.parents) if above == parent] for parent in range(len(agents))]
    root = tree.parents.index(None)
    order = [root]
    for node in order:  # Breadth first: the list grows as it is read.
        order += children[node]
    clocks = [0.0] * len(agents)
    upward_bytes = 0
    downward_bytes = 0

    def timed(node: int, after: list[int], work: Callable, *arguments: object) -> object:
        """Does the work on this node's clock, once the nodes in `after` have done theirs."""
        began = time.process_time()
        result = work(*arguments)
        clocks[node] = max(clocks[each] for each in (node, *after)) + time.process_time() - began
        return result

    while not agents[root].is_done:
        upward = {}
        for node in reversed(order):
            timed(node, [], agents[node].answer)
            upward[node] = timed(node, children[node], agents[node].upward, [upward.pop(n) for n in children[node]])
        total = timed(root, [], agents[root].total, upward[root])
        upward_bytes += len(upward[root])
        downward_bytes += len(total)
        for node in order[1:]:  # Each passes the total on before it takes it.
            clocks[node] = max(clocks[node], clocks[tree.parents[node]])
        for node in order:
            timed(node, [], agents[node].take, total)
    search = agents[root].search
    if search.verdict is not ExitStatus.CONVERGED:
        raise RuntimeError(search.verdict.meaning)
    return Path(max(clocks), search.totals, 2 * tree.depth * search.totals, upward_bytes, downward_bytes)
