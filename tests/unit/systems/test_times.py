import pytest

from dmac import DmacError
from support import imported

UNITS = "id,c1,pmax,demand\na,1,90,load\n"


def read(tmp_path, title, cells, **options):
    """Each row's load is its place in the file."""
    rows = "".join(f"{cell},{number}\n" for number, cell in enumerate(cells.split("|")))
    return imported(tmp_path, UNITS, f"{title},load\n{rows}", **options)


@pytest.mark.parametrize(
    ("title", "cells", "hours", "order", "first"),
    [
        ("time", "23:30|24:00|0:30", 0.5, [0, 1, 2], "23:30"),
        ("time", "00:15|00:00|23:45", 0.25, [2, 1, 0], "23:45"),
        ("Time", "11 pm|12 am|1 am", 1, [0, 1, 2], "23:00"),
        (
            "MTU",
            "01.02.2026 00:00 - 01.02.2026 00:15|01.02.2026 00:15 - 01.02.2026 00:30",
            0.25,
            [0, 1],
            "2026-02-01T00:00",
        ),
        ("slot", "00:00-00:30|00:30-01:00", 0.5, [0, 1], "00:00"),
        ("", "2026-03-29 01:00+01:00|2026-03-29 03:00+02:00", 1, [0, 1], "2026-03-29T01:00+01:00"),
        ("when", "2026-01-01 23:00 UTC+2|2026-01-01 24:00 UTC+2", 1, [0, 1], "2026-01-01T23:00+02:00"),
        ("timestamp", "1767225600|1767226500", 0.25, [0, 1], "2026-01-01T00:00+00:00"),
        ("date", "31/01/2026|01/02/2026", 24, [0, 1], "2026-01-31T00:00"),
        ("date,time", "2026-01-02,00:00|2026-01-01,23:00", 1, [1, 0], "2026-01-01T23:00"),
        ("Date,Hour Ending", "2026-01-01,24|2026-01-02,1", 1, [0, 1], "2026-01-01 24"),
        ("hour", "22|23|0|1", 1, [0, 1, 2, 3], "22"),
        ("hour", "24|1|2", 1, [0, 1, 2], "24"),
        ("hour", "0|0.25|0.5", 0.25, [0, 1, 2], "0"),
        ("hour", "3|2|1", 1, [2, 1, 0], "1"),
        ("time (min)", "0|15|30", 0.25, [0, 1, 2], "0"),
        ("period", "2|3|1", 1, [2, 0, 1], "1"),
        ("period", "night|peak|day", 1, [0, 1, 2], "night"),
        ("hour", "1|2|Average|Max|Total", 1, [0, 1], "1"),
    ],
)
def test_a_time_column_sets_the_length_and_the_order(tmp_path, title, cells, hours, order, first):
    draft = read(tmp_path, title, cells)
    assert (draft.hours, draft.specs[0].demand, draft.times[0]) == (hours, order, first)


@pytest.mark.parametrize(
    ("title", "cells", "options", "message"),
    [
        ("time", "00:00|01:00|01:00|02:00", {}, r"line 4 \(01:00, after 01:00\) repeats"),
        ("time", "00:00|01:00|02:00|05:00", {}, r"line 5 \(05:00, after 02:00\) follows a gap"),
        ("hour", "0|1|3|4", {}, "If the clocks changed"),
        ("time", "2026-10-25 02:00|2026-10-25 02:30|2026-10-25 02:00|2026-10-25 02:30", {}, "line 4 .* repeats"),
        ("time", "00:00|00:15", {"period_hours": 1.0}, "0.25 h long, and --period-hours says 1"),
        ("time", "0|15|30", {}, "rises by 15, in no unit"),
        ("time", "00:00|soon|02:00", {}, "line 3: time is not a time"),
        ("time", "2026-01-01 00:00Z|2026-01-01 01:00|2026-01-01 02:00Z", {}, "line 3: time is not a time"),
        ("time", "2026-01-01 00:00 XYZT|2026-01-01 00:15 XYZT", {}, "line 2: time is not a time"),
        ("date", "01/02/2026|01/03/2026", {}, "day first or month first"),
    ],
)
def test_times_in_doubt_are_named(tmp_path, title, cells, options, message):
    with pytest.raises(DmacError, match=message):
        read(tmp_path, title, cells, **options)


def test_hours_may_only_number_the_periods_and_a_time_column_can_be_left_out(tmp_path):
    assert read(tmp_path, "hour", "1|2", period_hours=0.25).hours == 0.25
    assert read(tmp_path, "time", "01:00|03:00|04:00", columns=[("time", "")]).specs[0].demand == [0, 1, 2]


def test_an_unlabelled_total_is_a_question(tmp_path):
    with pytest.raises(DmacError, match="line 9 is the sum"):
        imported(tmp_path, UNITS, "load\n" + "2\n" * 7 + "14\n")
