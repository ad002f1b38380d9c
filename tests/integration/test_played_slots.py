"""The service in one thread, on played links and clocks: chosen faults, seeded ones, and faults in the code itself."""

from unittest import mock

import pytest
from msgspec.structs import replace

from dmac_agent.privacy.ledger import charge
from dmac_agent.runs.start_or_resume import seeded_secret
from dmac_agent.storage.positions import Positions
from dmac_protocol.links import COORDINATOR
from dmac_protocol.messages import Finished, Sum, decode_peer
from harness.invariants import Broken
from harness.weather import SLOT_SECONDS, community, play
from harness.world import BEGINNING, LATENCY, Crash

OTHERS = ["mg02", "mg03", "mg04", "mg05"]
ALL = ["mg01", *OTHERS]


@pytest.fixture
def world():
    """Five owners, who have agreed on slots 1 and 2."""
    with community(seed=0, size=5, stand_ins=True) as world:
        play_to(world, 2)
        assert statuses(world, 2) == dict.fromkeys(ALL, "agreed")
        yield world


def play_to(world, slot):
    world.play_until(slot * SLOT_SECONDS + 0.5)


def plans(world, slot):
    return world.invariants.plans[int(1000 * (BEGINNING + slot * SLOT_SECONDS))]


def statuses(world, slot):
    return {name: plan.status for name, plan in plans(world, slot).items()}


def is_a(kind, packet):
    return COORDINATOR not in packet[:2] and isinstance(decode_peer(packet.data), kind)


def when_mg01_first_sends(world, kind, action):
    usual = world.fate

    def fate(packet):
        if packet.sender == "mg01" and is_a(kind, packet):
            world.fate = usual
            action()
        return usual(packet)

    world.fate = fate


def die():
    raise Crash


@pytest.mark.parametrize("kind", [Sum, Finished])
def test_an_owner_that_dies_in_a_run_costs_the_others_that_slot_alone(world, kind):
    when_mg01_first_sends(world, kind, die)
    play_to(world, 4)
    assert statuses(world, 3) == dict.fromkeys(OTHERS, "carried")
    assert statuses(world, 4) == dict.fromkeys(OTHERS, "agreed")
    assert plans(world, 4)["mg02"].standing_in == ["mg01"]


def test_an_owner_that_has_finished_and_hears_nobody_finish_is_the_case_that_cannot_be_closed(world):
    world.fate = lambda packet: [] if packet.receiver == "mg01" and is_a(Finished, packet) else [LATENCY]
    play_to(world, 3)
    assert statuses(world, 3) == {"mg01": "carried"} | dict.fromkeys(OTHERS, "agreed")


def test_an_owner_that_missed_the_end_of_a_slot_learns_of_it_even_while_it_refuses(world):
    usual = world.fate
    world.fate = lambda packet: [] if packet.receiver == "mg01" and is_a(Finished, packet) else [LATENCY]
    play_to(world, 3)
    world.fate = usual
    folder = world.system / "agents/mg01"
    (folder / "agent.toml").write_text((folder / "agent.toml").read_text() + "\n[budget]\nepsilon = 1e-6\n")
    play_to(world, 4)
    assert "budget" in plans(world, 4)["mg01"].reason
    assert Positions(folder, fast=False).baseline.slot == plans(world, 3)["mg01"].start


def test_an_owner_that_wakes_after_the_others_gave_up_does_not_agree_by_itself(world):
    when_mg01_first_sends(world, Sum, lambda: world.pause("mg01", 4.0))
    play_to(world, 4)
    assert statuses(world, 3) == dict.fromkeys(ALL, "carried")
    assert statuses(world, 4) == dict.fromkeys(ALL, "agreed")


def test_agents_agree_and_go_on_though_the_coordinator_dies_at_the_go(world):
    when_mg01_first_sends(world, Sum, lambda: world.at(world.now + 3 * LATENCY, lambda: world.crash(COORDINATOR)))
    play_to(world, 5)
    assert world.parties[COORDINATOR].process is None
    assert [statuses(world, slot) for slot in (3, 4, 5)] == 3 * [dict.fromkeys(ALL, "agreed")]


@pytest.mark.parametrize(("cut_off", "agreeing"), [(2, ALL[2:]), (3, [])])
def test_a_slot_has_one_roster_though_only_some_see_the_coordinator(world, cut_off, agreeing):
    usual, lost = world.fate, [{name, COORDINATOR} for name in ALL[:cut_off]]
    world.fate = lambda packet: [] if set(packet[:2]) in lost else [LATENCY]
    play_to(world, 5)
    assert sorted(name for name, status in statuses(world, 5).items() if status == "agreed") == agreeing
    world.fate = usual
    play_to(world, 7)
    assert statuses(world, 7) == dict.fromkeys(ALL, "agreed")


def test_a_gossip_rule_agrees_over_links_that_lose_messages():
    with community(seed=0, size=4, rule="relaxed-admm", privacy="none") as world:
        sent = iter(range(10**9))
        world.fate = lambda packet: [] if next(sent) % 200 == 0 else [LATENCY]
        play_to(world, 2)
        assert set(statuses(world, 2).values()) == {"agreed"}


@pytest.mark.parametrize("is_planted", [False, True])
def test_a_slot_that_began_is_not_run_with_a_second_roster_after_a_power_cut(world, is_planted):
    """Only the ledger remembers the first roster. With that check taken out, the simulation must notice."""

    def power_cut():
        for name in world.parties:
            world.crash(name)
        for name in [COORDINATOR, *OTHERS]:
            world.start(name)

    when_mg01_first_sends(world, Sum, lambda: world.at(world.now + 10 * LATENCY, power_cut))
    if is_planted:
        with mock.patch("dmac_agent.privacy.ledger._check_roster"), pytest.raises(Broken, match="one roster a slot"):
            play_to(world, 3)
    else:
        play_to(world, 3)
        assert statuses(world, 3) == dict.fromkeys(OTHERS, "carried")


def charge_twice(folder, spend):
    charge(folder, spend)
    charge(folder, replace(spend, id=spend.id[::-1]))


PLANTED = {
    "no mask is used twice": ("service.slot_run.new_secret", lambda network, name: seeded_secret(0, name)),
    "each run is charged once": ("runs.run.charge", charge_twice),
    "every live owner has a plan": ("slot.machine._LAST_WORD", -0.5),
    "agreed plans balance": ("service.stand_ins.StandIns.correction", lambda *_: {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("invariant", PLANTED)
def test_seeded_faults_expose_a_fault_that_is_planted_in_the_code(invariant):
    target, fault = PLANTED[invariant]
    with mock.patch(f"dmac_agent.{target}", fault), pytest.raises(Broken, match=invariant) as caught:
        for seed in range(20):
            play(seed, 30)
    assert f"--first {seed} " in caught.value.__notes__[0]


def test_a_seed_always_plays_the_same():
    counts = play(1, 15)
    assert counts == play(1, 15) != play(2, 15)
    assert counts["agreed"] and counts["lost"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 112))
def test_seeded_faults_break_no_invariant(seed):
    assert play(seed, 50)["agreed"] > 0
