"""The meter file of a settlement."""

import pytest

from dmac import DmacError
from dmac.systems.importers.meter_table import read_meter
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import label_of
from harness.settlement_month import QUARTER, START


def meter(tmp_path, header, rows):
    lines = (f"{label_of(START + round(QUARTER * slot))},{cells}" for slot, cells in rows)
    (tmp_path / "metered.csv").write_text("\n".join([header, *lines]))
    return read_meter(tmp_path / "metered.csv", Terms(START, QUARTER, 3, None, 0.0))


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time,Consumption (kW)", [(0, 4), (1, 8), (2, 12)]),
        ("end,import (Wh a period)", [(-9, 5), (1, 1000), (2, 2000), (3, 3000), (9, "n/a")]),
        ("time,import (kWh counter)", [(0, 50), (1, 51), (2, 53), (3, 56), (7, 99)]),
        ("time,import (kW)", [(slot / 3, 4 * (1 + slot // 3)) for slot in range(9)]),
    ],
)
def test_a_meter_file_is_read_as_any_table_is(tmp_path, header, rows):
    imports, exports, warnings = meter(tmp_path, header, rows)
    assert (imports, exports) == (pytest.approx([0.001, 0.002, 0.003]), [0] * 3)
    assert "metered.csv has no export, so that is 0" in warnings


def test_one_row_is_spread_from_its_start_to_its_end(tmp_path):
    rows = [(0, f"{label_of(START + 4 * QUARTER)},8")]
    assert meter(tmp_path, "start,end,import (kWh)", rows).imports == pytest.approx([0.002] * 3)


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("time,import (kWh)", [(0, 2), (1, ""), (2, 1)], "no import for 2026-01-01T00:15"),
        ("time,import (kWh)", [(1, 2), (2, 1)], "no import for 2026-01-01T00:00"),
        ("time,import (kWh)", [(0, 2), (1, 1)], "no import for 2026-01-01T00:30"),
        ("time,import (kWh counter)", [(-1, 49), (0, 50), (1, 51), (3, 56)], "no import for 2026-01-01T00:15"),
        ("time,import (kWh)", [(0, 2), (1, 1), (1, 1), (2, 1)], "repeats a time"),
        ("time,import (kWh)", [(0, 2), (1, -1), (2, 1)], "is negative"),
        ("time,import (kW)", [(slot / 3, 4 - 5 * (slot == 4)) for slot in range(9)], "00:20:00Z is negative"),
        ("start,end,import (kWh)", [(0, f"{label_of(START + QUARTER)},3")], "no import for 2026-01-01T00:15"),
        (
            "start,end,import (kWh)",
            [(slot, f"{label_of(START + QUARTER * (slot + 1))},{12_000 + slot}") for slot in range(3)],
            "could be a meter's counter.*with the title 'import \\(kWh counter",
        ),
        ("time,import (kW)", [(slot, 1) for slot in range(-95, 97)], "say which with the title 'end time' or"),
        ("time,import", [(0, 2), (1, 1), (2, 1)], "names no unit"),
        ("time,import (kWh),exprot (kWh)", [(0, "2,1"), (1, "1,1"), (2, "1,1")], "did you mean 'export'"),
    ],
)
def test_a_meter_file_with_a_gap_or_a_doubt_is_refused(tmp_path, header, rows, message):
    with pytest.raises(DmacError, match=f"metered.csv.*{message}"):
        meter(tmp_path, header, rows)
