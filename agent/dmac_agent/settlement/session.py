"""A settlement from one owner's side: its files and links, its statement, and its word to the operator."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.settlement.member import SettlingOwner
from dmac_agent.settlement.records import Readers, Records
from dmac_agent.settlement.statement import STATEMENTS_FOLDER, Statement, write_statement
from dmac_agent.settlement.totals import MaskedTotals, SharedRefusal
from dmac_agent.storage.lock import locked
from dmac_agent.transport.exchange import Surroundings
from dmac_agent.transport.settlement_reporter import SettlementReporter
from dmac_protocol.addresses import with_port_offset
from dmac_protocol.errors import DmacError
from dmac_protocol.host import THIS_MACHINE
from dmac_protocol.keys import load_key
from dmac_protocol.layout import AGENT_FILE
from dmac_protocol.links import MessageSizes
from dmac_protocol.schema import read_toml
from dmac_protocol.settlement_terms import Terms


class SettleOptions(NamedTuple):
    consents: bool = False
    listen: str | None = None
    port_offset: int = 0
    with_own_prices: frozenset[str] = frozenset()


def settle_as(
    folder: Path, near: Neighbourhood, terms: Terms, options: SettleOptions, read: Readers
) -> tuple[Statement, Path] | None:
    """The statement and its page. None for the holder of the only grid connection, unless the members pay its bill."""
    network = near.network
    spec = read_toml(folder / AGENT_FILE, AgentSpec)
    near = dataclasses.replace(near, fingerprint=terms.fingerprint(network))
    key = load_key(folder, near.member.public_key)
    records = Records(folder, spec, network, terms, read)
    member = SettlingOwner(records, options.consents, has_own_price=near.member.id in options.with_own_prices)
    own_address = with_port_offset(spec.listen, options.port_offset) if spec.listen else near.member.address
    (folder / STATEMENTS_FOLDER).mkdir(mode=0o700, exist_ok=True)
    clock = THIS_MACHINE.clock
    with ExitStack() as stack:
        stack.enter_context(locked(folder / STATEMENTS_FOLDER))
        station = stack.enter_context(THIS_MACHINE.open_station(key, near.peers, near.fingerprint))
        reporter = SettlementReporter(station.to_coordinator(network.coordinator), clock, near.fingerprint)
        sizes = MessageSizes(2 * terms.slots + 256)  # Each slot has up to four numbers in one total.
        links = station.to_neighbours(options.listen or own_address, sizes)
        totals = MaskedTotals(near, key, Surroundings(station, links, clock, reporter.fault), meanwhile=reporter.poll)
        try:
            totals.greet()
            sheet, sums = member.settle(totals)
            totals.confirm()
        except SharedRefusal as error:
            totals.confirm()
            totals.leave()
            reporter.finish(error.status)
            raise
        except DmacError as error:
            totals.call_off(error)
            reporter.finish(error.status, culprit=getattr(error, "peer", None))
            raise
        found = write_statement(folder, sheet, network.shown) if sheet else None
        totals.leave()
        reporter.finish(sums=sums)
        return found
