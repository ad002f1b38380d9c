"""What a view of linked periods shows of each crowd: the owners whom no watched flow tells apart."""

import base64
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from dmac.studies.audit.view import TotalsView
from dmac_agent.algorithms.totals.newton import Newton
from dmac_agent.algorithms.totals.newton_agent import NewtonAgent
from dmac_agent.algorithms.totals.splitting import Splitting
from dmac_agent.arrays import Array
from dmac_agent.economics.standard_form import StandardForm


class Crowd(NamedTuple):
    """Owners whom no watched flow tells apart, and what the view shows of them together.

    Under Newton steps, the attackers' own parts are taken out. Under splitting they are small, and stay in.
    """

    nodes: list[int]
    """Those that are no attackers."""
    price: Array
    first_flows: Array
    """Supply less demand, where the search starts."""
    last_flows: Array
    matrices: list[Array]
    """The slopes of each Newton step."""


def crowds_of(view: TotalsView) -> list[Crowd]:
    """Split the view's totals by crowd. A crowd of attackers alone is left out."""
    lines = view.parameters.lines
    periods = view.network.periods
    numbers = lines.crowds if lines else [0] * len(view.network.agents)
    firsts = [numbers.index(number) for number in dict.fromkeys(numbers)]
    factors = lines.factors[:, firsts] if lines else np.ones((1, 1))
    prices, flows, matrices = _newton_steps(view) if view.is_newton else _splitting_steps(view)
    by_crowd = np.linalg.pinv(factors) @ np.reshape(flows, (len(flows), -1, periods))
    # A matrix has a block for each pair of flows, which sums the crowds that are behind both.
    shares = np.linalg.pinv(np.einsum("ac,bc->abc", factors, factors).reshape(-1, len(firsts)))
    found = []
    for place, first in enumerate(firsts):
        weights = shares[place].reshape(len(factors), -1)
        own = [np.einsum("ab,asbt->st", weights, each.reshape(len(factors), periods, -1, periods)) for each in matrices]
        nodes = [node for node in view.others if numbers[node] == numbers[first]]
        found.append(Crowd(nodes, factors[:, place] @ prices, by_crowd[0, place], by_crowd[-1, place], own))
    return [crowd for crowd in found if crowd.nodes]


def _splitting_steps(view: TotalsView) -> tuple[Array, list[Array], list[Array]]:
    """The last prices and each step's flows, from a splitting search. It has no slopes."""
    splitting = Splitting(view.parameters)
    flows = []
    for step in view.steps:
        if splitting.verdict is None:
            flows.append(np.array(step["total"][: view.parameters.width]))
            splitting.take(step["total"])
    return splitting.prices, flows, []


def _newton_steps(view: TotalsView) -> tuple[Array, list[Array], list[Array]]:
    """The last prices, and the others' flows and slopes in each Newton step.

    The attackers take out their own answers and the network's, which are public, by playing them again.
    """
    newton = Newton(view.parameters)
    rows = view.parameters.width
    known = list(_known_agents(view, newton))
    flows = []
    matrices = []
    for step in view.steps:
        if newton.verdict is not None:
            break
        total = _total_of(step, newton)
        span = newton.matrix_span
        theirs = total[: len(newton.units)] - sum(answer for agent in known for answer in agent.answers())
        if "slopes" in step:
            half = lapack.dtpttr(rows, theirs[span])[0]
            flows.append(theirs[:rows])
            matrices.append(half + np.triu(half, 1).T)
        newton.take(total)
    return newton.prices, flows, matrices


def _known_agents(view: TotalsView, newton: Newton) -> Iterator[NewtonAgent]:
    """The agents whose answers the attackers can work out: their own, and the network's part at the root."""
    parameters = view.parameters
    nodes = []
    for owner, secret in zip(view.own, view.own_secrets, strict=False):
        form = owner.standard_form(view.network.bounds)
        nodes.append(view.network.ids.index(owner.spec.id))
        yield NewtonAgent(newton, parameters, form, nodes[-1], secret)
    assert parameters.tree
    if (root := parameters.tree.parents.index(None)) not in nodes:
        yield NewtonAgent(newton, parameters, StandardForm([], [], []), root, b"")


def _total_of(step: Mapping[str, Any], newton: Newton) -> Array:
    """A step's whole total, with the packed slopes put back in their place."""
    matrix = np.frombuffer(zlib.decompress(base64.b64decode(step["slopes"])) if "slopes" in step else b"", "<f8")
    return np.insert(np.array(step["total"], float), newton.matrix_span.start, matrix)
