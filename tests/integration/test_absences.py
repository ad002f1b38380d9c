"""Stand-ins, as real processes: the plans balance while owners are away, and what an absence shows."""

import itertools
import json
import re
import shutil

import numpy as np
import pytest
from msgspec.structs import replace

from dmac.systems import build
from dmac.systems.horizon import over_horizon
from dmac.systems.whole_system import WholeSystem
from dmac_protocol.grid_schema import Limit
from dmac_protocol.network import load_network
from harness.cluster import Cluster
from harness.community import street
from serving import append, away, fast, first_nets
from support import cli, edit, fourteen, plans_of, saved, statuses_of, system_of

FIVE = [f"mg0{k}" for k in range(1, 6)]
HOMES = [*(f"home{k}" for k in range(1, 8)), "mains"]


def homes(folder, limits=(), **options):
    """Seven homes and the mains, whose day repeats."""
    draft = over_horizon(street(3, owners=8, per_day=24), 24, "test")
    draft.limits = list(limits)
    return saved(build.design(draft, "complete", privacy="exact").with_options(options), folder)


@pytest.fixture
def five(tmp_path):
    return saved(fourteen(5, topology="complete", privacy="exact"), tmp_path)


def test_an_absent_owner_is_counted_at_its_last_plan(five, tmp_path):
    done = cli("serve", five, *fast(4), "--json", env=away(tmp_path, {"mg01": [1, 2], "mg04": [2]}))
    assert [plan["standing_in"] for plan in plans_of(five, "mg02")] == [[], ["mg01"], ["mg01", "mg04"], []]
    assert statuses_of(five, "mg01") == ["agreed", "carried", "carried", "agreed"]
    assert first_nets(five, FIVE) == pytest.approx([0] * 4, abs=1e-6)
    assert (done.json["balanced"], done.json["unbalanced_slots"]) == (4, [])


@pytest.mark.slow
def test_balance_and_feeder_hold_through_short_and_long_absences(tmp_path):
    feeder = Limit(name="lane", owners=["home1", "home2", "home3", "home5"], import_max=0.012, export_max=0.004)
    system, out = homes(tmp_path, [feeder], search="newton"), {"home2": range(1, 2), "home3": range(3, 11)}
    out |= {"home1": range(12, 62), "home4": range(5, 62), "home5": range(20, 62)}
    assert cli("serve", system, *fast(64), "--json", env=away(tmp_path, out)).json["agreed"] == 64
    assert first_nets(system, HOMES) == pytest.approx([0] * 64, abs=1e-8)
    flows = first_nets(system, feeder.owners)
    assert min(flows) > -0.012 - 1e-8 and max(flows) == pytest.approx(0.004, abs=1e-8)
    assert cli("verify", system, "--json").json["balanced"] == 64


@pytest.mark.slow
def test_a_feeders_flow_is_known_to_one_who_returns_while_all_behind_it_are_away(tmp_path):
    feeder = Limit(name="lane", owners=["home2", "home3"], import_max=0.012, export_max=0.002)
    system = homes(tmp_path, [feeder], search="newton")
    cli("serve", system, *fast(1))
    path = system / "agents" / "home3" / "agent.toml"
    path.write_text(re.sub(r"demand = \[.*?\]", "demand = 0.0001", path.read_text(), flags=re.S))
    cli("serve", system, *fast(4), env=away(tmp_path, {"home1": [1], "home2": [2], "home3": [2, 3]}))
    flows = np.add(plans_of(system, "home2")[3]["net"][:-2], plans_of(system, "home3")[1]["net"][2:])
    assert flows.max() == pytest.approx(0.002, abs=1e-8)


@pytest.mark.slow
def test_a_removed_owner_is_counted_with_a_warning_until_all_are_present(five, tmp_path):
    cli("serve", five, *fast(1))
    cli("network", "remove", five, "mg05")
    cli("serve", five, *fast(4), env=away(tmp_path, {"mg01": [1, 2]}))
    plans = plans_of(five, "mg02")
    assert [plan["standing_in"] for plan in plans] == [[], ["mg01", "mg05"], ["mg01", "mg05"], []]
    assert "mg05 has left" in plans[2]["warnings"][0] and first_nets(five, FIVE[:4])[3] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_in_shared_mode_a_budget_must_accept_what_a_stand_in_spends(five):
    append(five, "mg01", "[budget]\nepsilon = 9")
    cli("serve", five, *fast(1), "--privacy=shared")
    cli("serve", five, *fast(2), "--privacy=shared", "--no-stand-ins")
    refused, agreed = plans_of(five, "mg01")
    assert "set budget.allow_exact" in refused["reason"] and agreed["status"] == "agreed"


@pytest.mark.slow
def test_without_stand_ins_verify_names_the_owner_that_was_not_counted(five, tmp_path):
    cli("serve", five, *fast(2), "--no-stand-ins", env=away(tmp_path, {"mg05": [1]}))
    edit(five / "network.toml", "stand_ins = true", "")
    assert cli("verify", five, "--json").json["balanced"] == 2  # With one period there is nothing to carry.
    system = homes(tmp_path / "homes", stand_ins=False)
    cli("serve", system, *fast(2), env=away(tmp_path, {"home1": [1]}))
    assert "home1 took no part, and was not counted" in cli("verify", system, status=10).err


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["shared", "local", "paper", "none"])
def test_noise_does_not_pile_up_while_an_owner_is_away(five, tmp_path, mode):
    """The imbalance is the sum of each owner's latest noise. The absent owner's stays as it was."""
    flags = f"--privacy={mode}", "--delta=0.01", "--noise-seed=1"
    assert (
        cli("serve", five, *fast(30), *flags, "--json", env=away(tmp_path, {"mg01": range(1, 30)})).json["agreed"] == 30
    )
    imbalances, noise = np.array(first_nets(five, FIVE)), plans_of(five, "mg02")[0]["expected_imbalance"]
    assert np.std(imbalances) < 2 * noise + 1e-5 and abs(np.mean(imbalances)) < 4 * noise + 1e-5
    assert np.std(imbalances) < 2 * np.std(np.diff(imbalances)) + 1e-5, "it drifts"


@pytest.mark.slow
def test_while_the_essential_owner_is_away_all_carry(tmp_path):
    system = homes(tmp_path)
    done = cli("serve", system, *fast(4), env=away(tmp_path, {"mains": [1, 2]}))
    assert load_network(system).essential == ["mains"] and "mains is essential, and away" in done.err
    assert {tuple(statuses_of(system, name)) for name in HOMES} == {("agreed", "carried", "carried", "agreed")}
    assert first_nets(system, HOMES) == pytest.approx([0] * 4, abs=1e-8)


@pytest.mark.slow
def test_an_owner_that_lost_its_plans_waits_until_all_are_present(five, tmp_path):
    cli("serve", five, *fast(1))
    shutil.rmtree(five / "agents" / "mg02" / "positions-fast")
    cli("serve", five, *fast(3), env=away(tmp_path, {"mg01": [1]}))
    assert [plan["standing_in"] for plan in plans_of(five, "mg03")] == [[], ["mg01", "mg02"], []]
    assert "its last agreed plan is lost" in plans_of(five, "mg02")[1]["reason"]


DEAF_AT_ONE = """
from dmac_agent.service.slot_run import SlotRun
from dmac_agent.slot.machine import Neighbours
def look(self, real=SlotRun._look_at_neighbours):
    seen = real(self)
    is_deaf = seen.have_all_finished and "T01" in self._run.agent.network.times[0]
    return Neighbours(have_answered=True) if is_deaf else seen
SlotRun._look_at_neighbours = look
"""


@pytest.mark.slow
def test_an_owner_that_missed_the_end_of_a_slot_is_counted_at_that_slots_plan(five, tmp_path):
    """It finishes slot 1 and hears nobody finish. The others agree on it, and count on it in slot 2."""
    cli("serve", five, *fast(1))
    edit(five / "agents" / "mg03" / "agent.toml", "16.5", "30.0")
    away(tmp_path, {"mg01": [2]}, DEAF_AT_ONE)
    with Cluster(five, fast(3), {"mg01": ["env", f"PYTHONPATH={tmp_path}"]}, serve=True) as cluster:
        cluster.start()
        assert set(cluster.wait().values()) == {0}
    before, unconfirmed, after = first_nets(five, FIVE)
    assert abs(unconfirmed) > 1 and (before, after) == pytest.approx((0, 0), abs=1e-6)
    assert "mg01 did not hear that the slot was agreed" in cli("verify", five, status=10).err


@pytest.mark.slow
def test_the_tie_break_has_like_owners_charge_and_curtail_alike(tmp_path):
    sun, store = [0, 0, 8, 9, 9, 8, 0, 0], {"power": 4.0, "energy": 40.0, "start": 20.0, "efficiency": 0.95}
    agents = [{"id": x, "demand": 1.0, "renewable": [{"available": sun}], "battery": [store]} for x in "abcd"]
    agents.append({"id": "mains", "demand": 0.0, "grid": [{"buy": 300.0, "import_max": 20.0}]})
    moves = {}
    for tie_break in (None, 0):
        system = saved(system_of(agents, 8, privacy="exact", tie_break=tie_break), tmp_path / str(tie_break))
        cli("serve", system, *fast(1))
        outputs = np.array([[unit["output"] for unit in plans_of(system, name)[0]["units"]] for name in "abcd"])
        moves[tie_break] = np.ptp(outputs, axis=0).max()
    assert moves[None] < 1e-3 < 0.1 < moves[0]


WATCH = """
import json
from dmac_agent.service.slot_run import SlotRun
def close(self, real=SlotRun.close):
    real(self)
    if self.learned:
        with open(self._planner.owner.folder / "seen.jsonl", "a") as file:
            print(json.dumps([json.loads(bytes(step)) for step in self.learned.learned]), file=file)
SlotRun.close = close
"""


def view_of(system, name):
    """Every total of every slot, and the owner's own plans."""
    slots = map(json.loads, (system / "agents" / name / "seen.jsonl").read_text().splitlines())
    return [[step["total"] for step in steps] for steps in slots], [plan["net"] for plan in plans_of(system, name)]


def is_same_view(first, second):
    """With the same secrets, the same view means the same law. The search's late steps magnify rounding."""
    totals = zip(first[0], second[0], strict=True)
    pairs = [pair for one, other in totals for pair in zip(one[:8] + one[-1:], other[:8] + other[-1:], strict=True)]
    pairs += zip(first[1], second[1], strict=True)
    return all(np.allclose(one, other, rtol=1e-5, atol=1e-7) for one, other in pairs)


@pytest.mark.slow
def test_a_members_view_of_a_day_with_absences_is_the_same_however_the_others_share_their_demand(tmp_path):
    views, out = {}, {"home2": [3], "home3": range(6, 14), "home4": [10, 11, 20]}
    for stand_ins, is_dealt_anew in itertools.product((True, False), repeat=2):
        draft = street(3, owners=6, per_day=24)
        if is_dealt_anew:
            shares = np.random.default_rng(0).dirichlet([1] * 4, 24).T
            joint = np.sum([spec.demand for spec in draft.specs[1:5]], axis=0)
            draft.specs[1:5] = [
                replace(x, demand=(k * joint).tolist()) for x, k in zip(draft.specs[1:5], shares, strict=True)
            ]
        whole = build.design(over_horizon(draft, 24, "test"), "complete", privacy="exact")
        bounds = views.setdefault("bounds", whole.network.bounds)  # They are public, so they are the same in both.
        whole = WholeSystem(replace(whole.network, bounds=bounds), whole.owners)
        folder = tmp_path / f"{stand_ins}-{is_dealt_anew}"
        system = saved(whole.with_options({"stand_ins": stand_ins, "noise_seed": 1}), folder)
        cli("serve", system, *fast(24 if stand_ins else 4), env=away(folder, out, WATCH))
        views[stand_ins, is_dealt_anew] = view_of(system, "home1")
    assert len(views[True, True][0]) == 24 and is_same_view(views[True, True], views[True, False])
    assert not is_same_view(views[False, True], views[False, False])


def first_totals(system, name):
    """At the lowest and the highest price."""
    return np.array([steps[0] for steps in view_of(system, name)[0]])


@pytest.mark.slow
def test_an_absence_shows_that_owners_demand_without_stand_ins_and_its_units_with_them(five, tmp_path):
    """The privacy page's warning, from one participant's own view."""
    edit(five / "agents" / "mg05" / "agent.toml", "16.5", "12.345")
    other, env = shutil.copytree(five, tmp_path / "other"), away(tmp_path, {"mg05": [1]}, WATCH)
    cli("serve", five, *fast(2), "--no-stand-ins", env=env)
    assert np.subtract(*first_totals(five, "mg01")) == pytest.approx([-12.345, 80 - 12.345])
    cli("serve", other, *fast(2), env=env)
    output = plans_of(other, "mg05")[0]["units"][0]["output"][0]
    assert np.subtract(*first_totals(other, "mg01")) == pytest.approx([-output, 80 - output])


@pytest.mark.slow
def test_with_stand_ins_a_return_shows_how_that_owners_demand_has_changed(five, tmp_path):
    env = away(tmp_path, {"mg05": [1, 2]}, WATCH)
    cli("serve", five, *fast(2), env=env)
    edit(five / "agents" / "mg05" / "agent.toml", "16.5", "19.0")
    cli("serve", five, *fast(4), env=env)
    before, _, _, after = first_totals(five, "mg01")
    assert before - after == pytest.approx([2.5, 2.5])


@pytest.mark.slow
@pytest.mark.parametrize("stand_ins", [False, True])
def test_prices_and_rosters_show_the_coordinator_break_even_prices_only_without_stand_ins(five, tmp_path, stand_ins):
    """From the coordinator's records alone. Without stand-ins, Σ slope·(price − break-even) is 0 in each."""
    rosters = list(itertools.chain(*(itertools.combinations(FIVE, k) for k in range(3))))
    out = {name: [slot for slot, absent in enumerate(rosters) if name in absent] for name in FIVE}
    cli("serve", five, *fast(len(rosters)), f"--{'no-' * (not stand_ins)}stand-ins", env=away(tmp_path, out))
    records = [json.loads(path.read_text()) for path in (five / "coordinator" / "slots").iterdir()]
    assert len({tuple(each["present"]) for each in records}) == 16
    if stand_ins:
        assert np.ptp([each["price"][0] for each in records]) < 1e-6
    else:
        rows = [[x * (name in each["present"]) for x in (each["price"][0], -1) for name in FIVE] for each in records]
        slopes, offsets = np.linalg.svd(rows)[2][-1].reshape(2, -1)
        assert offsets[:2] / slopes[:2] == pytest.approx([2 + 2 * 0.04 * 16.5, 3 + 2 * 0.03 * 16.5], rel=1e-4)


@pytest.mark.slow
def test_the_audit_finds_an_absent_load_only_without_stand_ins(tmp_path):
    found = cli("audit", homes(tmp_path), "--trials=100", "--json").json["absences"]
    assert found["without"]["load"][0] > found["with_stand_ins"]["load"][0] == 0
    assert found["with_stand_ins"]["stores"][0] == found["with_stand_ins"]["stores"][1] > 0
