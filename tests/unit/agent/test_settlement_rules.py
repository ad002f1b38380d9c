"""The floor, and the bill of a shared connection."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmac_agent.bills import Energy, Tariff
from dmac_agent.settlement import rules
from dmac_agent.settlement.connection import connection_bill, meter_warnings, seems_swapped
from dmac_agent.settlement.rules import Metering
from dmac_agent.settlement.saving import doubt_from_meter
from dmac_agent.units.grid import Grid
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import parse_instant

HOUR = 3_600_000


def meterings(nets, prices):
    """For each member, from what each exports in each slot."""
    joint = list(map(Energy, (-nets).clip(0).sum(0), nets.clip(0).sum(0)))
    return [list(map(Metering, map(Energy.of_net, own), joint, prices)) for own in nets.tolist()]


def with_floor(nets, tariffs, prices, fee):
    """Each member's lines. A first pass gathers what all put into the total."""
    members, parts = list(zip(meterings(np.array(nets, float), prices), tariffs, strict=True)), []
    for slots, own in members:
        rules.with_floor(slots, own, fee, lambda numbers: parts.append(numbers) or numbers)
    total = list(map(sum, zip(*parts, strict=True)))
    return [rules.with_floor(slots, own, fee, lambda _: total) for slots, own in members]


def gains_of(lines, tariffs):
    """Against leaving the shared energy to the member's own supplier."""
    return [
        line.earnings - line.fees + tariff.cost_of(line.shared) for line, tariff in zip(lines, tariffs, strict=True)
    ]


def test_a_member_with_a_cheap_supplier_pays_no_more_and_the_others_gain_less():
    """At 200 with a fee of 50, the first would lose 30. The second gains 90, and the roof 2 × 120."""
    tariffs = [[Tariff(220, 0)], [Tariff(340, 0)], [Tariff(300, 80)]]
    cheap, dear, roof = (lines[0] for lines in with_floor([[-1], [-1], [2]], tariffs, [200.0], 50.0))
    kept = (330 - 30) / 330
    assert (cheap.earnings, dear.earnings, roof.earnings) == pytest.approx((-170, -290 + 90 * kept, 160 + 240 * kept))


def test_a_slot_in_which_sharing_loses_is_made_good_from_the_other_slots():
    """In the first slot the exporter's feed-in rate is 40 above what the importer avoids."""
    tariffs = [[Tariff(200, 0)] * 2, [Tariff(300, 190), Tariff(300, 50)]]
    found = with_floor([[-1, -1], [1, 1]], tariffs, [170.0, 100.0], 50.0)
    assert [gains_of(*each) for each in zip(found, tariffs, strict=True)] == [pytest.approx([0, 30])] * 2


def test_where_a_whole_span_loses_only_those_with_the_better_tariff_do():
    tariffs = [[Tariff(200, 0)], [Tariff(300, 190)]]
    found = with_floor([[-1], [1]], tariffs, [120.0], 50.0)
    assert [gains_of(*each)[0] for each in zip(found, tariffs, strict=True)] == pytest.approx([0, -40])
    assert found[1][0].covered == pytest.approx(3 / 7)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(0, 150), st.floats(-50, 500))
def test_payments_cancel_and_nobody_loses_unless_all_together_do(seed, fee, price):
    rng = np.random.default_rng(seed)
    nets = rng.normal(0, 0.01, (5, 6)) * (rng.random((5, 6)) < 0.8)
    tariffs = [list(map(Tariff, rng.uniform(100, 400, 6), rng.uniform(-20, 200, 6))) for _ in nets]
    found = with_floor(nets, tariffs, [price] * 6, fee)
    gains = np.array([gains_of(*each) for each in zip(found, tariffs, strict=True)])
    assert sum(line.earnings for lines in found for line in lines) == pytest.approx(0, abs=1e-8)
    assert gains.min() > -1e-9 or (gains.sum() < 0 and gains.max() < 1e-9)


def test_behind_a_connection_the_remainder_is_shared_by_imported_energy():
    """The prices bring 100 × 2 + 50 × 2 of a bill of 360."""
    members = meterings(np.array([[-3.0, 0.0], [1.0, -2.0]]), [100.0, 50.0])
    earnings = [sum(line.earnings for line in rules.behind_connection(slots, 360.0, 2)) for slots in members]
    assert earnings == pytest.approx([-300 - 36, 100 - 100 - 24])


def test_a_bill_is_shared_evenly_where_nobody_imported():
    members = meterings(np.zeros((2, 3)), [100.0] * 3)
    assert [
        sum(line.earnings for line in rules.behind_connection(slots, 8.0, 2)) for slots in members
    ] == pytest.approx([-4, -4])


def bill(start, imports, earlier=()):
    grid = Grid(buy=10.0, import_max=9.0, peak=100.0, timezone="Europe/Vienna")
    terms = Terms(parse_instant(start), HOUR, len(imports), None, 0.0)
    return connection_bill(grid, terms, [Energy(x, 0.0) for x in imports], grid.tariffs(len(imports)), earlier)


def test_each_month_on_the_connections_own_clock_has_its_peak():
    found = bill("2026-01-31T21:00Z", [1.0, 3.0, 2.0, 1.0])
    assert [(peak.month, peak.highest) for peak in found.peaks] == [("2026-01", 3.0), ("2026-02", 2.0)]
    assert found.cents == 100 * (70 + 500)


@pytest.mark.parametrize(("early", "late"), [(2.0, 5.0), (5.0, 2.0)])
def test_a_month_that_is_settled_in_parts_pays_its_peak_once_however_often_a_part_is_repeated(early, late):
    first = bill("2026-01-05T00:00Z", [early])
    second = bill("2026-01-20T00:00Z", [late], first.peaks)
    assert first.peak_charge + second.peak_charge == 500
    assert bill("2026-01-05T00:00Z", [early], second.peaks).peaks == first.peaks


def test_a_connections_meter_with_its_sides_swapped_is_told_from_one_with_losses():
    members = [Energy(5.0, 1.0), Energy(1.0, 4.0)]
    assert meter_warnings([Energy(4.1, 0.0), Energy(0.0, 2.9)], members) == []
    assert seems_swapped([Energy(0.0, 4.0), Energy(3.0, 0.0)], members)
    with_great_losses = [Energy(6.0, 0.0), Energy(0.0, 2.0)]
    assert len(meter_warnings(with_great_losses, members)) == 1 and not seems_swapped(with_great_losses, members)


@pytest.mark.parametrize(
    ("meters", "voids"),
    [([1.0, -1.0, 2.0], None), ([1.2, -0.7, 1.5], None), ([0.0, 0.1, 2.0], True), ([3.0, -3.0, 0.0], False)],
    ids=["as planned", "a cloudy day", "as if alone", "far from both"],
)
def test_a_meter_that_belies_the_plans_puts_the_saving_in_doubt(meters, voids):
    doubt = doubt_from_meter(list(zip(meters, [1.0, -1.0, 2.0], [0.0, 0.0, 2.0], strict=True)))
    assert (doubt and doubt.voids_saving) is voids
