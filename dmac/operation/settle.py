"""The parties to a settlement. Nothing here opens a private file: each owner does that in its own process."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from dmac.operation.logs import level_for, log_as, log_warnings
from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.lifecycle import settle_agent
from dmac_agent.settlement.records import Readers
from dmac_agent.settlement.session import SettleOptions
from dmac_agent.settlement.statement import Statement
from dmac_agent.settlement.totals import SharedRefusal
from dmac_coordinator.children import Children
from dmac_coordinator.settlement_loop import hear_settlement
from dmac_protocol.addresses import with_port_offset
from dmac_protocol.errors import DmacError, ExitStatus, PeerError, name_some, require_unix
from dmac_protocol.layout import agent_folder
from dmac_protocol.memberships import Part
from dmac_protocol.messages import Sums
from dmac_protocol.network import Network, Privacy, Solver

_LEAVING = 5.0
_AFTER_A_FAULT = 1.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settler:
    """Settles one part of a span: as one owner, as the operator, or as all of them on this machine."""

    system: Path
    options: SettleOptions
    patience: float | None
    read: Readers
    verbose: bool = False

    def as_owner(self, part: Part, name: str) -> tuple[Statement, Path] | None:
        (place,) = _places_in(self._settling_network(part.network), [part.network.member(name).id])
        log_as(name, level_for(self.verbose))
        return self._settle(part, place)

    def as_coordinator(self, part: Part) -> Sums | None:
        return hear_settlement(self.system, self._settling_network(part.network), part.terms, self.options.listen)

    def as_everyone(self, part: Part) -> Sums | None:
        """Every owner is a process of its own, and this one is the operator."""
        network = self._settling_network(part.network)
        if absent := [name for name in network.ids if not agent_folder(self.system, name).is_dir()]:
            raise DmacError(f"{self.system}: it lacks the folders of {name_some(absent)}; give --id or --coordinator")
        places = dict(zip(network.ids, _places_in(network, network.ids), strict=True))
        children = Children()
        failed: list[tuple[float, str, int]] = []

        def have_all_left() -> bool:
            failed.extend((time.monotonic(), name, status) for name, status in children.reap() if status)
            return not children.names or any(time.monotonic() > at + _AFTER_A_FAULT for at, *_ in failed)

        try:
            for name in network.ids:
                children.fork(name, lambda own: self._settle_in_child(part, places[own]))
            return hear_settlement(self.system, network, part.terms, self.options.listen, have_all_left)
        except PeerError as error:
            own_faults = [(name, status) for _, name, status in failed if status != ExitStatus.PEER_LOST]
            if error.status is ExitStatus.PEER_LOST and own_faults:
                name, status = own_faults[0]
                code = ExitStatus(status) if status > 0 else ExitStatus.PEER_LOST
                raise PeerError(f"nothing was settled, since {name} stopped: {code.meaning}", name, code) from None
            raise
        finally:
            children.stop(_AFTER_A_FAULT if failed else _LEAVING)

    def _settle_in_child(self, part: Part, place: Neighbourhood) -> int:
        """Settle as one owner, and return the exit status. What all owners know alike is said only once."""
        name = place.member.id
        log_as(name, logging.DEBUG if self.verbose else logging.WARNING)
        try:
            found = self._settle(part, place)
        except DmacError as error:
            is_said = isinstance(error, PeerError) or (isinstance(error, SharedRefusal) and name != part.network.ids[0])
            if not is_said:
                log.error("%s", error)
            return error.status
        log_warnings(found[0].warnings if found else [])
        return 0

    def _settle(self, part: Part, place: Neighbourhood) -> tuple[Statement, Path] | None:
        options = self.options._replace(with_own_prices=_with_own_prices(part.network))
        return settle_agent(self.system, place, part.terms, options, self.read)

    def _settling_network(self, network: Network) -> Network:
        """Money needs exact totals, whatever mode the plans are made in. Lines have no part in it."""
        require_unix()
        mode, offset = network.privacy.mode, self.options.port_offset
        return replace(
            network,
            privacy=Privacy(mode="none" if mode == "none" else "exact", colluders=network.privacy.colluders),
            solver=Solver(rule="totals", patience=self.patience or network.solver.patience),
            limits=[],
            grid=None,
            coordinator=replace(network.coordinator, address=with_port_offset(network.coordinator.address, offset)),
            agents=[replace(each, address=with_port_offset(each.address, offset)) for each in network.agents],
        )


def _places_in(network: Network, ids: list[str]) -> list[Neighbourhood]:
    return neighbourhoods_for(network, parameters_for(network), ids)


def _with_own_prices(network: Network) -> frozenset[str]:
    """The owners whose recorded prices may differ from the community's, since they are behind a feeder's limit."""
    behind = frozenset(filter(network.is_behind_limit, network.ids))
    return frozenset() if network.settlement or len(behind) == len(network.agents) else behind
