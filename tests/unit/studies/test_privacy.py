"""The claims of docs/privacy.md, in simulation."""

import numpy as np
import pytest

from dmac import DmacError
from dmac.studies.audit import with_blur
from dmac.studies.audit.distinguish import privacy_loss
from dmac.studies.experiments import theorem_2_bounds
from dmac.studies.simulation import simulate
from dmac.studies.simulation.batch import Batch
from dmac.systems.examples import microgrids
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.blur import blurred
from support import fourteen, system_of


@pytest.mark.parametrize(
    ("mode", "size", "colluders", "expected"),
    [
        ("local", 14, 1, 5.3),
        ("shared", 14, 1, 2.0),
        ("shared", 140, 1, 2.0),
        ("shared", 14, 0, 1.4),
        ("paper", 14, 1, 33),
    ],
)
def test_imbalance_is_what_the_accountant_says(mode, size, colluders, expected):
    whole = fourteen(size, privacy=mode, epsilon=1, colluders=colluders)
    result = simulate(whole, 2000, 0)
    assert set(result.status) == {"converged"}
    assert result.imbalance_rms == pytest.approx(expected, rel=0.1)
    assert parameters_for(whole.network).account.imbalance_rms == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("rule", ["diff-dmac", "tracking-admm", "relaxed-admm"])
@pytest.mark.parametrize("ramp", [None, 3.0])
def test_a_shift_reaches_the_transcript_only_through_the_first_mismatch(rule, ramp):
    """Shift a cost curve and its limits by 0.75 MW, and raise the demand to match: nothing else may differ."""
    transcripts = []
    for shift in (0.0, 0.75):
        agents = microgrids(5)
        unit = {"c2": 1 / 32, "c1": 2 - shift / 16, "pmin": shift, "pmax": 64 + shift, "ramp": ramp}
        agents[0] |= {"generator": [unit], "demand": [10 + shift, 30 + shift]}
        whole = system_of(agents, 2, privacy="local", rule=rule)
        batch, sent = Batch(whole, parameters_for(whole.network), 1, np.random.default_rng(0)), []
        while batch.fleet.active.any():
            batch.advance()
            sent.append(np.array(batch.sent))
        transcripts.append(sent)
    np.testing.assert_array_equal(*transcripts)


def test_blur_keeps_balance_limits_and_the_public_bounds():
    agents = microgrids(4)
    agents[0]["generator"] = [{"c2": 0.1, "c1": 2.0, "pmin": 1.0, "pmax": 9.0}] * 2
    whole = with_blur(system_of(agents, privacy="none", rule="diff-dmac"), on=True)
    result, rng = simulate(whole, 50, 0), np.random.default_rng(0)
    assert np.abs(result.imbalance).max() < 1e-5
    assert 1 <= result.dispatch["mg01"].min() <= result.dispatch["mg01"].max() <= 9
    assert (result.cost >= result.reference.cost - 1e-6).all()
    for _ in range(50):
        wild = blurred(whole.owners[0], whole.network.bounds, True, lambda s, g: round(rng.laplace(0, 50 * s / g)))
        assert wild.problem().extent().response <= whole.network.bounds.response_max * (1 + 1e-9)


def test_theorem_3_needs_the_square_root_of_m():
    whole = fourteen(periods=24)
    parameters = parameters_for(whole.network)
    true_loss = privacy_loss(Batch(whole, parameters, 20, np.random.default_rng(0)), whole, parameters, 0)[1].max()
    as_published = parameters_for(fourteen().network).account.epsilon
    assert 4 * as_published < true_loss <= parameters.account.epsilon


def test_theorem_2_upper_bound_fails_when_limits_bind():
    agents = microgrids(14)
    for agent in agents[5:]:
        del agent["generator"]
    whole = system_of(agents)
    assert simulate(whole, 500, 0).mse > 1.2 * theorem_2_bounds(whole)[1]


def test_the_papers_step_is_far_slower():
    ours, papers = (
        simulate(fourteen(privacy="none", rule="diff-dmac", alpha=a), 1, 0).rounds[0] for a in (None, 1.5e-4)
    )
    assert papers > 20 * ours


@pytest.mark.parametrize(("c2", "c1", "default"), [(1e-4, 20, "paper"), (1e-5, 20, "local"), (4e-6, 0.2, "local")])
@pytest.mark.slow
def test_nearly_linear_costs_never_give_paper_mode_a_false_verdict(c2, c1, default):
    units = [{"c2": c2, "c1": c1 * (1 + n / 2), "pmax": 800.0} for n in range(3)]
    whole = system_of([{"id": f"a{n}", "demand": 330.0, "generator": [unit]} for n, unit in enumerate(units)])
    assert whole.network.privacy.mode == default
    whole = whole.with_options({"privacy": "paper", "max_rounds": 15_000})
    result = simulate(whole, 40, 0)
    assert "infeasible" not in result.status
    assert (
        not result.imbalance_rms > 1.5 * parameters_for(whole.network).account.imbalance_rms
    )  # NaN if none converged.


def test_paper_mode_is_refused_for_linear_costs():
    whole = system_of([{"id": "a", "demand": 1.0, "generator": [{"c1": 3.0, "pmax": 5.0}]}])
    assert whole.network.privacy.mode == "local"
    with pytest.raises(DmacError, match="Theorem 3 does not hold"):
        parameters_for(whole.with_options({"privacy": "paper"}).network)


@pytest.mark.parametrize(
    ("topology", "colluders", "cut"), [("star", 1, r"\(mg01\)"), ("ring", 2, r"\(mg\d\d, mg\d\d\)")]
)
@pytest.mark.parametrize("mode", ["shared", "exact"])
def test_a_weak_graph_is_refused_naming_the_cut(mode, topology, colluders, cut):
    with pytest.raises(DmacError, match=f"the cut {cut}"):
        parameters_for(fourteen(topology=topology, privacy=mode, colluders=colluders).network)
