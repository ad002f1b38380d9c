import time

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
        ("Date,Hour Ending", "2026-01-01,24|2026-01-02,1", 1, [0, 1], "2026-01-01T23:00"),
        ("date,hour", "2026-01-01,13|2026-01-01,14", 1, [0, 1], "2026-01-01 13"),
        ("unix_seconds", "1767225600|1767226500", 0.25, [0, 1], "2026-01-01T00:00+00:00"),
        ("serial,x", "1234567890,1767226500000|1234567890,1767225600000", 0.25, [1, 0], "2026-01-01T00:00+00:00"),
        ("MESS_DATUM", "202601010000|202601010010", 1 / 6, [0, 1], "2026-01-01T00:00"),
        ("time", "20200601:0810|20200601:0910", 1, [0, 1], "2020-06-01T08:00+00:00"),
        ("time", "00:00:35|00:15:02|00:30:01", 0.25, [0, 1, 2], "00:00"),
        ("time", "00:00:02|00:14:58|00:30:03", 0.25, [0, 1, 2], "00:00"),
        ("time", "2026-01-01 00:00:02|2026-01-01 00:00:06", 4 / 3600, [0, 1], "2026-01-01T00:00:02"),
        *(
            ("time", f"Jan 14 2026 00:00:00 {zone}|Jan 14 2026 01:00:00 {zone}", 1, [0, 1], f"2026-01-14T00:00{offset}")
            for zone, offset in [
                ("GMT+0800 (CST)", "+08:00"),
                ("+0530 IST", "+05:30"),
                ("GMT+0100 (Central European Standard Time)", "+01:00"),
                ("UTC-3", "-03:00"),
                ("(CST)", "-06:00"),
            ]
        ),
        ("Date (GMT+1)", "2026-07-01 00:00|2026-07-01 01:00", 1, [0, 1], "2026-07-01T00:00+01:00"),
        ("Date (UTC)", "2026-07-01 00:00+02:00|2026-07-01 01:00+02:00", 1, [0, 1], "2026-07-01T00:00+02:00"),
        ("time_utc", "2026-07-01 00:00|2026-07-01 01:00", 1, [0, 1], "2026-07-01T00:00+00:00"),
        ("time,tz", "2026-10-25 02:00,CEST|2026-10-25 02:00,CET", 1, [0, 1], "2026-10-25T02:00+02:00"),
        ("Time zone: Asia/Tokyo\ntime", "2026-07-01 00:00|2026-07-01 01:00", 1, [0, 1], "2026-07-01T00:00+09:00"),
        *(
            ("MTU (CET/CEST)", "|".join(f"25.10.2026 {x}" for x in clocks), 0.5, order, "2026-10-25T02:00+02:00")
            for clocks, order in [
                (["02:00", "02:30", "02:00", "02:30", "03:00"], [0, 1, 2, 3, 4]),
                (["03:00", "02:30", "02:00", "02:30", "02:00"], [4, 3, 2, 1, 0]),
            ]
        ),
        (
            "MTU (CET/CEST)",
            "29/03/2026 01:00:00 (CET) - 29/03/2026 03:00:00 (CEST)|29/03/2026 03:00:00 - 29/03/2026 04:00:00",
            1,
            [0, 1],
            "2026-03-29T01:00+01:00",
        ),
        (
            "period_end",
            "2026-06-14T09:30:00.0000000Z|2026-06-14T10:00:00.0000000Z",
            0.5,
            [0, 1],
            "2026-06-14T09:00+00:00",
        ),
        ("Interval Ending", "00:00|00:15", 0.25, [0, 1], "23:45"),
        ("date,EndTime", "2026-01-01,23:00|2026-01-01,00:00|2026-01-02,01:00", 1, [0, 1, 2], "2026-01-01T22:00"),
        ("bis,von", "00:15,00:00|00:30,00:15", 0.25, [0, 1], "00:00"),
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
        ("time", "2026-01-01 00:00 XYZT|2026-01-01 00:15 XYZT", {}, "XYZT is unknown"),
        ("date", "01/02/2026|01/03/2026", {}, "day first or month first"),
        ("time", "01/02/2026 00:00|01/02/2026 01:00", {"horizon": 2}, "day first or month first"),
        ("time (IST)", "2026-01-01 00:00|2026-01-01 01:00", {}, "IST is unknown, or has several meanings"),
        ("time (CET)", "2026-07-01 00:00|2026-07-01 01:00", {}, r"=time \(Europe/Brussels\)"),
        ("wann", "Mo 00:00|Mo 00:15", {}, "line 2: wann is not a time"),
        ("start,end", "00:00,00:15|01:00,01:15", {}, "each row ends before the next begins"),
        ("time", "2026-01-01 12:00|2026-01-02 00:00", {"horizon": 2}, "may mark a period's end"),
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


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Europe/Dublin", "America/Havana", "UTC"])
def test_no_reading_depends_on_the_machines_zone(tmp_path, monkeypatch, zone):
    monkeypatch.setenv("TZ", zone)
    time.tzset()
    try:
        assert read(tmp_path, "time", "1 Jul 2026 00:00 CDT|1 Jul 2026 01:00 CDT").times[0] == "2026-07-01T00:00-05:00"
        with pytest.raises(DmacError, match="IST is unknown"):
            read(tmp_path, "time", "2026-07-01 00:00 IST|2026-07-01 01:00 IST")
    finally:
        monkeypatch.undo()
        time.tzset()


def test_the_hour_that_the_clocks_skip_may_be_listed_with_no_value(tmp_path):
    rows = "".join(f"29.03.2026 0{h}:00 - 29.03.2026 0{h + 1}:00,{x}\n" for h, x in [(1, 5), (2, ""), (3, 7)])
    draft = imported(tmp_path, UNITS, f"MTU (CET/CEST),load\n{rows}")
    assert (draft.specs[0].demand, draft.times) == ([5, 7], ["2026-03-29T01:00+01:00", "2026-03-29T03:00+02:00"])
