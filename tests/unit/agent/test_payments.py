"""A member's earnings, and their rounding to cents."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dmac_agent.bills import Energy
from dmac_agent.settlement.cents import in_cents
from dmac_agent.settlement.rules import Metering, at_one_price


def rounded(amounts):
    """The payments, and the totals that it took."""
    lots, seen = np.random.default_rng(0).random(len(amounts)).tolist(), []
    parts, barrier = {}, threading.Barrier(len(amounts), timeout=10)

    def total_of(numbers):
        parts[threading.get_ident()] = numbers
        barrier.wait()
        total = list(map(sum, zip(*parts.values(), strict=True)))
        seen.append(total)
        barrier.wait()
        return total

    with ThreadPoolExecutor(len(amounts)) as pool:
        return list(pool.map(in_cents, amounts, lots, [total_of] * len(amounts))), seen[:: len(amounts)]


@pytest.mark.parametrize(
    "amounts", [[0.0] * 3, [0.005] * 4 + [-0.02], [1 / 3] * 3 + [-1, 0], [-1 / 3] * 3 + [1, 0], [0.07, -0.07], "random"]
)
def test_payments_are_whole_cents_that_cancel(amounts):
    if amounts == "random":
        amounts = [random.Random(seed).uniform(-90, 90) for seed in range(20)]
        amounts.append(-sum(amounts))
    cents, _ = rounded(amounts)
    assert sum(cents) == 0
    assert np.abs(np.array(cents) - 100 * np.array(amounts)).max() < 1


def test_rounding_to_cents_shows_no_remainder():
    """At 1 $/MWh these are readings of 2, 1 and 4 kWh, and of 3, 3 and 1."""
    one, other = rounded([-0.002, -0.001, -0.004, 0.007])[1], rounded([-0.003, -0.003, -0.001, 0.007])[1]
    assert one == other
    assert len(one) > 1


@pytest.mark.parametrize("joint", [(2.0, 1e30), (0.0, 5.0), (1e-9, 1e-9), (9.0, 4.0)])
def test_whatever_the_totals_the_earnings_sum_to_what_the_true_totals_alone_decide(joint):
    def earned(imports):
        return sum(at_one_price(Metering(Energy(each, 0.0), Energy(*joint), 170.0), 0.0).earnings for each in imports)

    assert earned([3.9, 1.1, 0.3]) == pytest.approx(earned([1.8, 1.8, 1.7]))
