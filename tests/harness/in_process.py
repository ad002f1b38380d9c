"""Agents' own state machines under the totals rule, with real masks and no socket. For tests and the benchmark."""

from functools import partial

import numpy as np

from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals.agent import TotalsAgent
from dmac_agent.algorithms.totals.splitting_agent import Ports
from dmac_agent.privacy.masked_sum import Masks
from dmac_agent.privacy.masks import masked_base
from dmac_agent.privacy.sampler import derive


def agents_of(whole: WholeSystem, seed: bytes = b"seed") -> list[TotalsAgent]:
    """Every agent, with a mask on each link. There may be feeders, but no watched grid."""
    network = whole.network
    parameters = parameters_for(network)
    edges = network.edges()
    fingerprint = network.fingerprint()
    lines = parameters.lines
    agents = []
    for node, owner in enumerate(whole.owners):
        spec = owner.spec
        secret = derive(seed, spec.id)
        problem = owner.problem()

        pairs = [(1 if node == edge[0] else -1, derive(seed, str(edge))) for edge in edges if node in edge]
        masks = Masks(pairs, fingerprint, "run")
        factors = lines.factors[:, node] if lines else 1
        mismatch = np.kron(factors, np.subtract(problem.origin, owner.demand))
        base = masked_base(mismatch.tolist(), parameters.account.offset_scale_of(spec.id), parameters.sum_grid, secret)

        ported = (problem, Ports(lines.factors[:, [node]], lines.basis[:, [node]])) if lines else None
        form = partial(owner.standard_form, network.bounds) if spec.is_quadratic else None
        agents.append(TotalsAgent(parameters, problem, spec.links_periods, base, masks, secret, ported, form, node))
    return agents


def total_of(agents: list[TotalsAgent]) -> bytes:
    """The total of every agent's next answer. The first is taken as the root, and the others as its children."""
    for agent in agents:
        agent.answer()
    root, *children = agents
    from_children = [child.upward([]) for child in children]
    return root.total(root.upward(from_children))
