import numpy as np
import pytest
from scipy import stats

from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.masks import masked_start, pair_secret
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_protocol.keys import KeyPair
from support import fourteen


@pytest.mark.parametrize("scale", [1, 3, 10])
def test_sampler_fits_the_discrete_laplace_law(scale):
    source, edge = NoiseSource(b"seed"), 5 * scale
    draws = np.array([source.laplace(scale) for _ in range(60_000)]).clip(-edge, edge)
    expected = np.diff([0, *stats.dlaplace.cdf(np.arange(-edge, edge), 1 / scale), 1]) * len(draws)
    assert stats.chisquare(np.bincount(draws + edge), expected).pvalue > 0.01


@pytest.mark.parametrize("scale", [3 * 2**38, 2**63 + 2**62, 2**70 + 1])
def test_sampler_fits_at_large_scales_down_to_the_last_bit(scale):
    source = NoiseSource(b"seed")
    draws = [source.laplace(scale) for _ in range(20_000)]
    assert stats.kstest([draw / scale for draw in draws], "laplace").pvalue > 0.01
    assert stats.chisquare(np.bincount([draw % 8 for draw in draws])).pvalue > 0.01


def test_real_start_noise_has_the_accountants_scales():
    local, shared = (
        parameters_for(fourteen(privacy=mode, epsilon=0.5).network).account for mode in ("local", "shared")
    )
    secrets = [derive(b"seed", str(number)) for number in range(3000)]

    def fits(scale, draw):
        return stats.kstest([(draw(secret)[0] - 7) / scale for secret in secrets], "laplace").pvalue > 0.01

    assert fits(2, lambda secret: masked_start([7.0], local, "mg05", secret, []))
    assert fits(2 / 0.99, lambda secret: masked_start([7.0], shared, "mg02", secret, []))
    assert fits(100 * 13 * 2, lambda secret: masked_start([7.0], shared, "mg05", b"", [(1, secret)]))
    assert masked_start([7.0], shared, "mg05", b"seed", []) == [7.0]


def test_a_links_ends_derive_one_fresh_secret_with_opposite_signs():
    first, second, third = (KeyPair.from_secret(derive(b"key", name)) for name in "abc")
    sign, secret = pair_secret(first, b"1", second.public, b"2")
    assert pair_secret(second, b"2", first.public, b"1") == (-sign, secret)
    assert pair_secret(first, b"3", second.public, b"2")[1] != secret
    assert pair_secret(first, b"1", second.public, b"3")[1] != secret
    assert pair_secret(KeyPair(first.public, third.secret), b"1", second.public, b"2")[1] != secret
