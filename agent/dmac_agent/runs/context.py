"""What an agent holds from its start to its end."""

from dataclasses import dataclass, field

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.positions import Rows
from dmac_agent.transport.exchange import Surroundings
from dmac_agent.transport.run_reporter import RunReporter
from dmac_protocol.keys import KeyPair
from dmac_protocol.links import MessageSizes
from dmac_protocol.network import Network


@dataclass(frozen=True)
class AgentOptions:
    listen: str | None = None
    fresh: bool = False
    keep_journal: bool = False
    launched_for: str | None = None
    """Set by a launcher: give up any unfinished run but this one, and stop waiting if the launcher dies."""


@dataclass(frozen=True)
class Participant:
    """All that the rounds of a run need."""

    neighbourhood: Neighbourhood
    owner: Owner
    problem: OwnProblem
    """The true one, before any blur."""
    key: KeyPair
    around: Surroundings
    correction: Rows | None = field(default=None, kw_only=True)
    """With stand-ins: what it adds to its flows, so that their total counts the absent too."""

    @property
    def network(self) -> Network:
        return self.neighbourhood.network

    @property
    def parameters(self) -> Parameters:
        return self.neighbourhood.parameters


@dataclass(frozen=True)
class Agent(Participant):
    """A participant that was started for a single run."""

    reporter: RunReporter
    options: AgentOptions


def message_sizes(parameters: Parameters) -> MessageSizes:
    return MessageSizes(parameters.message_width, parameters.matrix_rows)
