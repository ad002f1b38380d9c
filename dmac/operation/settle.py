"""The parties to a settlement. Nothing here opens a private file: each owner does that in its own process."""

import time
from pathlib import Path

from msgspec.structs import replace

from dmac.operation.serve import say_as
from dmac.operation.summary import warning_lines
from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.lifecycle import settle_agent
from dmac_agent.settlement.member import ReadMeter, SharedRefusal
from dmac_agent.settlement.session import SettleOptions
from dmac_coordinator.children import Children
from dmac_coordinator.settlement_loop import hear_settlement
from dmac_protocol.addresses import with_port_offset
from dmac_protocol.errors import DmacError, ExitStatus, PeerError, name_some, require_unix
from dmac_protocol.layout import agent_folder
from dmac_protocol.messages import Sums
from dmac_protocol.network import Network, Privacy, Solver
from dmac_protocol.settlement_terms import Terms

_LEAVING = 5.0
_AFTER_A_FAULT = 1.0


def settling_network(network: Network, port_offset: int, patience: float | None) -> Network:
    """Money needs exact totals, whatever mode the plans are made in. Lines have no part in it."""
    require_unix()
    mode, colluders = network.privacy.mode, network.privacy.colluders
    return replace(
        network,
        privacy=Privacy(mode="none" if mode == "none" else "exact", colluders=colluders),
        solver=Solver(rule="totals", patience=patience or network.solver.patience),
        limits=[],
        grid=None,
        coordinator=replace(network.coordinator, address=with_port_offset(network.coordinator.address, port_offset)),
        agents=[replace(each, address=with_port_offset(each.address, port_offset)) for each in network.agents],
    )


def places_in(network: Network, ids: list[str]) -> list[Neighbourhood]:
    return neighbourhoods_for(network, parameters_for(network), ids)


def settle_all(system: Path, network: Network, terms: Terms, options: SettleOptions, read: ReadMeter) -> Sums | None:
    """Every owner as a process on this machine, with this one as the operator."""
    if absent := [name for name in network.ids if not agent_folder(system, name).is_dir()]:
        raise DmacError(f"{system}: it lacks the folders of {name_some(absent)}; give --id or --coordinator")
    places, children = dict(zip(network.ids, places_in(network, network.ids), strict=True)), Children()
    failed: list[tuple[float, str, int]] = []

    def settle(name: str) -> int:
        try:
            found = settle_agent(system, places[name], terms, options, read, say=lambda _: None)
        except DmacError as error:
            is_said = isinstance(error, PeerError) or (isinstance(error, SharedRefusal) and name != network.ids[0])
            if not is_said:
                say_as(name)(f"Error: {error}")
            return error.status
        for line in warning_lines(found[0].warnings if found else []):
            say_as(name)(line)
        return 0

    def have_all_left() -> bool:
        failed.extend((time.monotonic(), name, status) for name, status in children.reap() if status)
        return not children.names or any(time.monotonic() > at + _AFTER_A_FAULT for at, *_ in failed)

    try:
        for name in network.ids:
            children.fork(name, settle)
        return hear_settlement(system, network, terms, options.listen, have_all_left)
    except PeerError as error:
        if error.status is ExitStatus.PEER_LOST and (own := [x for x in failed if x[2] != ExitStatus.PEER_LOST]):
            code = ExitStatus(own[0][2]) if own[0][2] > 0 else ExitStatus.PEER_LOST
            raise PeerError(
                f"nothing was settled, since {own[0][1]} stopped: {code.meaning}", own[0][1], code
            ) from None
        raise
    finally:
        children.stop(_AFTER_A_FAULT if failed else _LEAVING)
