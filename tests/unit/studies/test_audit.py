"""The audit: its test of ε, and what its attackers recover."""

import json
import math
import random

import numpy as np
import pytest

from dmac.studies.audit import audit_system, curve_recovery, with_noise_scaled
from dmac.studies.audit.curves import Curves
from dmac.studies.audit.distinguish import epsilon_lower_bound
from dmac.studies.audit.estimate import estimate
from dmac.studies.audit.exposure import exposed_agents, overheard_agents
from dmac.studies.audit.score import Scorer
from dmac.studies.audit.simulated_run import play
from dmac.studies.audit.view import TotalsView
from dmac.systems import build
from dmac.systems.examples import EXAMPLES, microgrids
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.totals import splitting
from support import fourteen, system_of

GOSSIP = ["diff-dmac", "tracking-admm", "relaxed-admm"]
NOISY = [("paper", "auto"), ("local", "auto"), ("shared", "relaxed-admm"), ("shared", "totals")]


def bound_of(whole, trials=2000, factor=1.0):
    parameters = with_noise_scaled(parameters_for(whole.network), factor)
    return epsilon_lower_bound(whole, parameters, 0, trials, np.random.default_rng(0))


def example(name="paper", size=14, **options):
    return build.design(EXAMPLES[name](size, random.Random(0)), "ring-random").with_options(options)


def curves_of(whole, seed=0):
    return curve_recovery(whole, parameters_for(whole.network), 0, seed)


def view_of(whole, attackers):
    return play(whole, parameters_for(whole.network), np.random.default_rng(0)).view(attackers)


@pytest.mark.parametrize(("mode", "rule"), [*NOISY, ("exact", "relaxed-admm"), ("exact", "totals")])
@pytest.mark.parametrize("periods", [1, 4])
def test_audit_never_exceeds_the_claim(mode, rule, periods):
    assert bound_of(fourteen(periods=periods, privacy=mode, rule=rule, epsilon=1)) <= 1


@pytest.mark.parametrize(("periods", "trials"), [(1, 2000), (4, 20_000)])
def test_audit_comes_close_to_the_claim_in_local_mode(periods, trials):
    """With four periods the telling event is eight times rarer, and 2,000 samples show only about 0.4."""
    assert 0.5 <= bound_of(fourteen(periods=periods, privacy="local", epsilon=1), trials) <= 1


@pytest.mark.parametrize(("mode", "rule"), NOISY)
@pytest.mark.parametrize("periods", [1, 4])
def test_audit_catches_quartered_noise(mode, rule, periods):
    assert bound_of(fourteen(periods=periods, privacy=mode, rule=rule, epsilon=1), factor=0.25) > 1


@pytest.fixture(scope="module")
def recovery():
    return audit_system(fourteen(epsilon=1), None, 100, 0, 1.0)["c2_recovery"]


def test_observer_recovers_c2_in_paper_mode(recovery):
    assert recovery["plain"] < 0.01


def test_blur_leaves_the_observer_no_better_than_its_noise(recovery):
    assert recovery["blur"] >= 0.1 * math.log(2)  # The median of |Laplace(0.1)|.
    assert 0 < recovery["blur_extra_cost"] < 0.01


@pytest.mark.parametrize("rule", GOSSIP)
@pytest.mark.parametrize("mode", ["local", "shared"])
def test_offsets_do_not_hide_c2(mode, rule):
    found = audit_system(fourteen(5, privacy=mode, rule=rule), None, 100, 0, 1.0)
    assert max(each["plain"] for each in found["c2_recovery"]["agents"].values()) < 1e-4
    assert found["curves"]["one"]["by_name"] == 4


def test_observer_has_a_figure_for_a_unit_that_soon_rests_at_its_limit():
    found = audit_system(example(size=5, privacy="local"), None, 20, 0, 1.0)
    assert all(each["plain"] is not None for each in found["c2_recovery"]["agents"].values())


def test_a_move_between_honest_agents_changes_no_total_in_exact_mode():
    agents = microgrids(5)
    before = view_of(system_of(agents, privacy="exact"), [1]).learned
    agents[0]["demand"] += 1
    assert view_of(system_of(agents, privacy="exact"), [1]).learned != before
    agents[2]["demand"] -= 1
    assert view_of(system_of(agents, privacy="exact"), [1]).learned == before
    assert bound_of(fourteen(5, privacy="exact", rule="totals"), factor=0.01) == 0
    assert bound_of(fourteen(5, privacy="exact", rule="relaxed-admm"), factor=0.01) > 1


def test_one_participant_recovers_every_curve_under_relaxed_admm():
    found = curves_of(example(privacy="shared", rule="relaxed-admm"))["one"]
    assert (found["attackers"], found["others"], found["attempted"], found["runs"]) == (["mg02"], 13, 13, 1)
    assert found["by_name"] == found["without_names"] == 13
    assert [each["by_name"] for each in found["also"].values()] == [13, 13, 13]
    assert found["blind_by_name"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["shared", "exact"])
@pytest.mark.parametrize("seed", range(2))
def test_every_curve_is_recovered_whatever_the_seed(mode, seed):
    assert curves_of(example(privacy=mode, rule="relaxed-admm"), seed)["one"]["by_name"] == 13


def test_under_totals_a_participant_does_no_better_than_a_blind_guess_by_name():
    found = curves_of(example(privacy="shared", rule="totals"))["one"]
    assert found["attempted"] == 13
    assert found["exact_fit"]
    assert round(found["by_name"]) == round(found["blind_by_name"]) == 0
    assert not found["beats_blind"]["by_name"]
    assert not found["recovered"]


def test_the_price_search_can_show_a_small_groups_curves_without_names():
    found = curves_of(example(size=4, privacy="shared"))["one"]
    assert found["beats_blind"]["without_names"]
    assert not found["recovered"]


def test_paper_modes_noise_ends_and_then_shows_every_unit_that_moves():
    assert curves_of(fourteen())["one"]["by_name"] == 13


@pytest.mark.parametrize(("jitter", "is_seen"), [(0.0, True), (splitting.JITTER, False)])
def test_only_jitter_hides_the_curves_of_linked_periods(jitter, is_seen, monkeypatch):
    monkeypatch.setattr(splitting, "JITTER", jitter)
    agents = microgrids(4)
    for agent in agents:
        agent["demand"] = [10.0, 20.0, 30.0]
    agents[1]["battery"] = [{"power": 4.0, "energy": 10.0}]
    found = curves_of(system_of(agents, 3, privacy="exact", search="splitting"))["one"]
    assert found["exact_fit"] == is_seen
    assert found["without_names"] == 3 if is_seen else found["without_names"] <= 1


def test_colluders_pool_their_views_over_several_periods():
    agents = microgrids(7)
    for agent in agents:
        agent["demand"] = [12.0, 25.0]
    found = curves_of(system_of(agents, 2, privacy="shared", rule="relaxed-admm", colluders=2))
    assert (found["one"]["attackers"], found["one"]["by_name"]) == (["mg02"], 6)
    assert (found["together"]["attackers"], found["together"]["by_name"]) == (["mg02", "mg03"], 5)


def test_a_gossip_view_holds_only_its_owners_file_and_its_neighbours_prices():
    view = view_of(fourteen(6, topology="ring", privacy="local"), [2])
    assert [owner.spec.id for owner in view.own] == ["mg03"]
    assert view.senders == [1, 2, 3]
    assert view.messages.shape[1:] == (1, 3, 1)


def test_a_view_made_from_a_results_list_shows_the_only_other_owner():
    agents = microgrids(2)
    agents[0]["demand"] = [20.0, 40.0]
    whole = system_of(agents, 2, privacy="none", rule="totals")
    learned = json.loads(json.dumps(view_of(whole, [1]).learned))
    assert learned[0] == {"query": [], "total": [0]}
    view = TotalsView(whole.network, parameters_for(whole.network), whole.owners[1:], learned)
    assert np.ravel(estimate(view, np.random.default_rng(0)).guesses[0]) == pytest.approx([2, 0.08, 80])


def test_a_name_counts_only_as_far_as_the_view_tells_it():
    owners, rises = fourteen(3).owners, np.array([0.08, 0.06, 0.07])
    right = Curves(np.array([2.0, 3.0, 4.0]), rises, np.array([80.0, 90.0, 70.0]))
    named, anonymous = (
        Scorer(owners, 0, 5.0, right.supply(5.0), each) for each in (range(len(owners)), [0] * len(owners))
    )
    exchanged = right._replace(rise=rises[[1, 0, 2]])
    assert [named.score(guess).by_name[0].sum() for guess in (right, exchanged)] == [3, 1]
    assert [anonymous.score(guess).by_name[0].sum() for guess in (right, exchanged)] == [1, 1]
    assert named.score(exchanged).without_names == 3
    assert named.score(right._replace(rise=np.full(3, 0.08))).without_names == 1


@pytest.mark.parametrize(("name", "size"), [("general", 3), ("emissions", 3), ("paper", 1), ("paper", 41)])
def test_an_attack_that_was_not_run_has_no_count(name, size):
    found = curves_of(example(name, size, privacy="local"))["one"]
    assert (found["others"], found["attempted"], found["by_name"]) == (size - 1, 0, None)
    assert "no evidence of safety" in found["notes"][0]


@pytest.mark.parametrize(
    ("topology", "rule", "overheard", "exposed"),
    [
        ("line", "relaxed-admm", {"mg01": ["mg02"], "mg04": ["mg03"]}, [1, 2, 2, 1]),
        ("ring", "relaxed-admm", {}, [2, 2, 2, 2]),
        ("ring", "diff-dmac", {}, [2, 2, 2, 2]),
        ("line", "totals", {"mg01": ["mg02"], "mg04": ["mg03"]}, [1, 1]),
        ("complete", "totals", {}, []),
    ],
)
def test_exposed_agents_are_named(topology, rule, overheard, exposed):
    network = fourteen(4, topology=topology, privacy="none", rule=rule).network
    assert overheard_agents(network, parameters_for(network)) == overheard
    assert [len(each) for each in exposed_agents(network, parameters_for(network)).values()] == exposed
