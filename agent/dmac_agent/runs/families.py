"""What plays each family of rules."""

from dmac_agent.runs.gossip import GossipRun
from dmac_agent.runs.totals import TotalsRun

AnyRun = GossipRun | TotalsRun
RUNS: dict[str, type[AnyRun]] = {"gossip": GossipRun, "totals": TotalsRun}
