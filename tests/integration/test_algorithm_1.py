"""Paper mode, as real processes, against the paper."""

import random
from contextlib import closing
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from dmac.systems import build, examples
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.accountant import paper_noise
from dmac_agent.privacy.masks import round_noise
from dmac_agent.privacy.sampler import derive
from dmac_agent.runs.start_or_resume import seeded_secret
from dmac_agent.storage.journal import Journal
from dmac_protocol.messages import Round
from dmac_topologies.connectivity import adjacency
from support import cli, saved

SEED = 7
NOISY_ROUNDS = 458


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    system = saved(build.design(examples.paper(14, random.Random(0))), tmp_path_factory.mktemp("paper"))
    cli("run", system, f"--noise-seed={SEED}", "--keep-journal")
    summary, whole = cli("verify", system, "--json").json, WholeSystem.load(system)
    network, rounds = whole.network, summary["rounds"]
    near, sent, noise = adjacency(14, network.edges()), [], []
    for owner, member, others in zip(whole.owners, network.agents, near, strict=True):
        with closing(Journal(owner.folder / "journal.bin", len(others), 1, Round)) as journal:
            sent.append([(own.price[0], own.mismatch[0]) for own, *_ in journal.replay()])
        noise.append(
            [
                np.array(list(islice(round_noise(law, 1, derive(seeded_secret(SEED, member.id), name)), rounds)))
                * law.grid
                for name, law in zip(("eta", "zeta"), paper_noise(network, member, 1), strict=True)
            ]
        )
    eta, zeta = np.array(noise).transpose(1, 2, 0) * (np.arange(rounds) < NOISY_ROUNDS)[:, None]
    return SimpleNamespace(
        summary=summary, whole=whole, near=near, sent=np.array(sent).transpose(1, 2, 0), eta=eta, zeta=zeta
    )


def test_processes_follow_a_plain_transcription_round_by_round(run):
    units = [owner.spec.generator[0] for owner in run.whole.owners]
    u, v, a, x_max = (np.array([getattr(unit, key) for unit in units]) for key in ("c2", "c1", "a", "pmax"))
    w = np.zeros((14, 14))
    for i, others in enumerate(run.near):
        for j in others:
            w[i, j] = 1 / (1 + max(len(others), len(run.near[j])))
        w[i, i] = 1 - w[i].sum()
    parameters = parameters_for(run.whole.network)

    mu = np.full(14, parameters.start_price)
    x = np.clip((a * mu - v) / (2 * u), 0, x_max)
    y = a * x - 16.5
    for k in range(run.summary["rounds"]):
        z_mu, z_y = mu + run.eta[k], y + run.zeta[k]
        np.testing.assert_allclose(run.sent[k], [z_mu, z_y], rtol=0, atol=1e-8)
        mu = w @ z_mu - parameters.step * (z_y if k >= NOISY_ROUNDS - 2 else y)  # The closing rounds; later z_y = y.
        x, x_before = np.clip((a * mu - v) / (2 * u), 0, x_max), x
        y = w @ z_y + a * x - a * x_before
    np.testing.assert_allclose(np.ravel(list(run.summary["dispatch"].values())), x, rtol=0, atol=1e-8)
    assert run.summary["imbalance"][0] == pytest.approx(y.sum() - run.zeta.sum(), abs=1e-7)


def test_imbalance_is_minus_the_sum_of_zeta(run):
    assert abs(run.zeta.sum()) > 1
    assert run.summary["imbalance"][0] == pytest.approx(-run.zeta.sum(), abs=1e-5)


def test_masked_values_lie_on_the_grid_and_noise_has_a_floor(run):
    network = run.whole.network
    for side, (law, noise) in enumerate(
        zip(paper_noise(network, network.agents[0], 1), (run.eta, run.zeta), strict=True)
    ):
        steps = run.sent[:NOISY_ROUNDS, side] / law.grid
        assert (steps == steps.round()).all()
        scales = np.maximum(0.98 ** np.arange(NOISY_ROUNDS), law.floor)[:, None]
        assert np.abs(noise[:NOISY_ROUNDS] / scales).mean() == pytest.approx(1, abs=0.05)
        assert law.scale(10**6) == law.floor >= 2**20 * law.grid


def test_a_seeded_run_reports_no_epsilon(run):
    assert run.summary["epsilon"] is None
