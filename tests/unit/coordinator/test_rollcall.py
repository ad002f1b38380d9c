import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from dmac_agent.algorithms.parameters import parameters_for
from dmac_coordinator.rollcall import RollCall
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import Outcome, Presence
from dmac_protocol.network import checked
from dmac_protocol.rosters import among, fit_to_agree, survives_an_absence
from support import fourteen

FIVE = fourteen(5, privacy="exact").network
FOURTEEN = fourteen(privacy="shared", noise_holders=["mg03", "mg09"]).network


def saying(stage, names=FIVE.ids, run=None, slot=5, unheard=()):
    return {name: Presence(1, bytes(16), False, slot, stage, None, run, list(unheard), None) for name in names}


def called():
    call = RollCall(FIVE, 5, step=1.0)
    call.advance(saying("ready"), lambda _: True, set(), 0.0)
    return call


def test_the_roll_waits_for_a_late_owner_only_while_it_is_awaited():
    call, heard = RollCall(FIVE, 5, step=1.0), saying("ready") | saying("waiting", ["mg02"])
    call.advance(heard, lambda _: True, set(), 0.0)
    assert call.run is None
    call.advance(heard, lambda _: False, set(), 0.0)
    assert ("mg02" not in call.present, len(call.present), call.go) == (True, 4, False)
    assert call.record(False).absent == {"mg02": "late"}


@pytest.mark.parametrize("trouble", ["declines", "dies", "hears nobody", "is heard by nobody"])
def test_the_roster_shrinks_until_all_on_it_are_linked_and_never_after_the_go(trouble):
    call = called()
    first, others = call.run, FIVE.ids[:4]
    heard = saying("linked", run=first)
    heard |= {
        "declines": saying("waiting", ["mg05"], slot=6),
        "dies": saying("ready", ["mg05"]),
        "hears nobody": saying("greeting", ["mg05"], first, unheard=others),
        "is heard by nobody": saying("greeting", others, first, unheard=["mg05"]),
    }[trouble]
    call.advance(heard, lambda _: False, set(), 2.0)
    assert (call.present, call.go, call.run == first) == (others, False, False)
    call.advance(saying("linked", others, call.run), lambda _: False, set(), 2.0)
    call.advance(saying("ready", others[:3]), lambda _: False, set(), 9.0)
    assert (call.present, call.go) == (others, True)


def test_a_slot_that_only_some_confirm_is_counted_apart():
    call = called()
    assert call.record(False).status == "failed"
    call.outcomes = dict.fromkeys(FIVE.ids[1:], Outcome(ExitStatus.CONVERGED, price=[2.0]))
    assert call.record(False).status == "unconfirmed"
    call.outcomes["mg01"] = Outcome(ExitStatus.CONVERGED)
    assert call.record(False).status == "agreed"


@given(st.sets(st.sampled_from(FOURTEEN.ids), max_size=9))
def test_any_roster_keeps_its_connectivity_and_its_noise_holders(absent):
    present = fit_to_agree(FOURTEEN, set(FOURTEEN.ids) - absent)
    if present:
        network = checked(among(FOURTEEN, present), "test")
        assert nx.node_connectivity(nx.Graph(network.links)) >= 2
        assert len(parameters_for(network).account.holders & set(present)) == 2
        assert len(present) >= 3 and not absent & set(present)
    rest = nx.Graph(FOURTEEN.links).subgraph(set(FOURTEEN.ids) - absent)
    assert not nx.is_biconnected(rest) or set(present) == (set(rest) if len(rest) > 7 else set())


def test_a_roster_needs_each_essential_owner_and_with_stand_ins_a_majority():
    full = fourteen(8, topology="complete", privacy="exact")
    half, network = full.network.ids[:4], replace(full.network, essential=["mg01"])
    assert (fit_to_agree(network, half), len(fit_to_agree(network, network.ids[:5]))) == ([], 5)
    assert fit_to_agree(full.with_options({"stand_ins": False}).network, half) == half
    call = RollCall(network, 5, step=1.0)
    call.advance(saying("ready", network.ids[1:]), lambda _: False, set(), 0.0)
    assert (call.present, call.record(False).message) == ([], "mg01 is essential, and away")


def test_a_ring_cannot_spare_an_owner_where_it_must_hold_against_a_colluder():
    ring = fourteen(5, topology="ring", privacy="exact")
    assert (survives_an_absence(ring.network), survives_an_absence(FIVE)) == (False, True)
    assert fit_to_agree(ring.network, ring.network.ids[1:]) == []
    assert len(fit_to_agree(ring.with_options({"privacy": "none"}).network, ring.network.ids[1:])) == 4
