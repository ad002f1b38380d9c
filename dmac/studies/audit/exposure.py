"""Who can single out whom, as far as the links and the rule decide it."""

from dmac_agent.algorithms.parameters import Parameters
from dmac_protocol.network import Network
from dmac_topologies.connectivity import adjacency


def overheard_agents(network: Network, parameters: Parameters) -> dict[str, list[str]]:
    """Each agent's neighbours that can read its curve off, with no model of the rest of the network.

    Under gossip that is one that hears all that it hears. Under totals it is one that shares all of its masks,
    or any at all if the watched flows give its net supply away.
    """
    near = [set(each) for each in adjacency(len(network.agents), network.edges())]
    if parameters.rule.family == "totals":
        shown = set(parameters.lines.given_away()) if parameters.lines else set()
        watchers = [
            each if len(each) == 1 or name in shown else set() for name, each in zip(network.ids, near, strict=True)
        ]
        return _named(network, watchers)
    hear_everything = []
    for neighbours in near:
        hear_everything.append({other for other in neighbours if neighbours - {other} <= near[other]})
    return _named(network, hear_everything)


def exposed_agents(network: Network, parameters: Parameters) -> dict[str, list[str]]:
    """Each agent's neighbours that must be taken to know its c2: under gossip, all of them."""
    if parameters.rule.family == "totals":
        return overheard_agents(network, parameters)
    return _named(network, [set(each) for each in adjacency(len(network.agents), network.edges())])


def _named(network: Network, watchers: list[set[int]]) -> dict[str, list[str]]:
    ids = network.ids
    return {name: [ids[other] for other in sorted(each)] for name, each in zip(ids, watchers, strict=True) if each}
