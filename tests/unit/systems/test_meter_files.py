"""Files as meters, markets and home systems export them: read rightly, or refused by their true cause."""

from datetime import datetime, timedelta

import pytest

import dmac
from dmac import DmacError
from dmac.systems.horizon import read_source
from dmac.systems.importers import ImportOptions
from support import imported

UNITS = "id,kind,buy (EUR/kWh),import (kW),demand (kW)\nhall,grid,0.3,900,use\n"
PRICED = UNITS.replace("0.3", "price")
MIDNIGHT = datetime(2026, 1, 14)


def table(titles, rows, minutes=60, first=MIDNIGHT, zone=""):
    times = (f"{first + timedelta(minutes=minutes * row):%Y-%m-%d %H:%M}{zone}" for row in range(len(rows)))
    return f"time,{titles}\n" + "".join(f"{time},{row}\n" for time, row in zip(times, rows, strict=True))


def kilowatts(draft):
    return pytest.approx([1000 * each for each in draft.specs[0].demand])


def said(draft):
    return " ".join(draft.notes)


def from_files(tmp_path, *texts, **options):
    paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    (tmp_path / "units.csv").write_text(PRICED)
    return read_source(tmp_path / "units.csv", ImportOptions(profiles=paths, **options))


@pytest.mark.parametrize(
    ("profiles", "powers"),
    [
        (table("use,UNITS", ["5,kWh", "2,kWh"], 15), [20, 8]),
        (table("Einheit,use", ["W,500", "W,200"]), [0.5, 0.2]),
        ("Meter;Unit;Step\n17;W;30\n" + table("use", [500, 200]).replace(",", ";"), [0.5, 0.2]),
        ("# Unit: Wh\n" + table("use", [500, 200], 30), [1, 0.4]),
        (
            "Peak power (kWp): 80\n"
            + table("use,G", ["500,1", "200,1"])
            + "\nuse: power (W)\nG: sun (W/m2)\nMade up, 2001-2024\n",
            [0.5, 0.2],
        ),
    ],
)
def test_a_unit_outside_the_title_is_used(tmp_path, profiles, powers):
    assert kilowatts(imported(tmp_path, UNITS, profiles)) == powers


@pytest.mark.parametrize(
    ("units", "profiles", "message"),
    [
        (UNITS, table("use,unit", ["5,kWh", "2,Wh"]), "more than one unit"),
        (UNITS, table("use,unit", ["5,kVA", "2,kVA"]), "cannot be converted"),
        (UNITS, "Mean values in W, by the hour\n" + table("use", [5, 2]), "line 1 names a unit"),
        ("id,c1,pmax,demand,unit\na,1,9,1,kW\n", None, "'unit' names a unit"),
        ("All in W\nid,c1,pmax,demand\na,1,9,1\n", None, "line 1 names a unit"),
        (UNITS, table("use,unit", ["5,bars", "2,bars"]), "names no unit that is known"),
        (UNITS, "entity,state,time\nuse,1,\nuse,2,\n", "use has no times"),
        ("id,kind,buy (EUR/kWh),sell (CHF/kWh),import,export,demand\na,grid,2,1,9,9,1\n", None, "another currency"),
        *(
            (f"id,kind,pmax,energy,demand,{title}\na,battery,1,2,0,0.8\n", None, "looks like a limit")
            for title in ("DoD (%)", "Inverter (kW)", "usable share", "Reserve", "MaxCycles")
        ),
    ],
)
def test_what_changes_the_meaning_is_never_only_left_out(tmp_path, units, profiles, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, units, profiles)


def test_a_column_with_no_bearing_is_left_out_and_a_borrowed_unit_is_named(tmp_path):
    units = "id,c1,pmax (kW),demand (kW),Qmax (MVAr),max voltage,year\na,1,9,use,3,1.05,2019\n"
    notes = imported(tmp_path, units, table("use", [1, 2])).notes
    assert [note.split(" of /")[0] for note in notes] == [
        "Converted kW to the MW and MWh of the stored files.",
        "Profiles that name no unit take that of the table of units: kW for use.",
        "'c1' names no unit, so it is for MW and MWh, not kW and kWh.",
        "Left out: the columns Qmax (MVAr), max voltage, year",
    ]


DAILY = [sum(range(hour % 24 + 1)) for hour in range(49)]


@pytest.mark.parametrize(
    ("title", "rows", "powers", "note"),
    [
        ("use (kWh counter)", [410, 430, 460], [20, 30], "is a counter"),
        ("use (register, Wh)", [4000, 6000, 500, 1500], [2, 0.5, 1], "starts again from 0 on 1 line(s), first line 4"),
        ("use (kWh counter)", [410, 430, 0, 470, 480], [20, 20, 20, 10], "1 reading(s) that dip"),
        ("use (kWh counter)", [410, "", "unavailable", 470], [20, 20, 20], "is a counter"),
        ("use (kWh counter)", [5000, 5001, 0, 0, 5004, 5005], [1] * 5, "2 reading(s) that dip"),
        ("use (meter reading, kWh)", [5000, 5001, 5000.999, 5003, 5004], [1] * 4, "1 reading(s) that dip"),
        ("use (kWh counter)", [0, 1, 2, 0.2, 3.2, 4.2], [1, 1, 0.2, 3, 1], "starts again"),
        ("use (kWh)", DAILY, [*range(1, 24), 0] * 2, "starts again from 0 on 2"),
        ("use (kWh a period)", [1, 2, 3, 4], [1, 2, 3, 4], "Converted"),
        ("use (kWh)", [0, 0, 3, 11, 11, 0], [0, 0, 3, 11, 11, 0], "Converted"),
        ("use (kW)", range(30), list(range(30)), "Converted"),
    ],
)
def test_a_counter_gives_its_differences(tmp_path, title, rows, powers, note):
    draft = imported(tmp_path, UNITS, table(f'"{title}"', rows))
    assert (kilowatts(draft), draft.times[0]) == (powers, "2026-01-14T00:00")
    assert note in said(draft)


@pytest.mark.parametrize(
    ("title", "rows", "message"),
    [
        ("use (kWh)", [410, 430, 460, 510], r"could be a meter's counter.*use \(kWh counter\)"),
        ("use (counter)", [410, 430, 460, 510], "could be a meter's counter"),
        ("use", [100 + 2 * hour for hour in range(30)], "could be a meter's counter"),
        ("use (kWh counter)", [0, 5001, 5002, 5003], "line 3: the counter .* jumps"),
        ("use (kWh)", [5000 + hour - 700 * (hour > 20) for hour in range(30)], "could be a meter's counter"),
        ("use (kWh counter)", [5500, 5510, 4200, 4210], "line 4: the counter .* falls"),
    ],
)
def test_a_rising_series_in_doubt_is_a_question(tmp_path, title, rows, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, UNITS, table(title, rows))


def test_a_counter_may_be_read_at_uneven_times(tmp_path):
    rows = "".join(
        f"2026-01-14 {clock}Z,{x}\n" for clock, x in [("00:00:04", 100), ("00:20:04", 101), ("01:00:04", 105)]
    )
    draft = imported(tmp_path, UNITS, f"time,use (kWh counter)\n{rows}", period_hours=0.5)
    assert [1000 * each for each in draft.specs[0].demand] == pytest.approx([4, 6], abs=0.01)


STATES = """entity_id,state,last_changed
sensor.door,on,2026-01-14T00:00:00.000Z
use,10,2026-01-14T00:00:00.000Z
use,unavailable,2026-01-14T00:04:11.120Z
use,40,2026-01-14T00:10:00.000Z
use,20,2026-01-14T00:37:30.000Z
price,0.1,2026-01-14T00:00:00.000Z
price,0.3,2026-01-14T00:15:00.000Z
"""


def test_in_a_long_table_each_state_holds_until_the_next(tmp_path):
    draft = imported(tmp_path, PRICED, STATES)
    assert (kilowatts(draft), draft.specs[0].grid[0].buy, draft.hours) == (
        [20, 40, 30],
        pytest.approx([100, 300, 300]),
        0.25,
    )
    assert "Left out: the series sensor.door" in said(draft)
    renamed = imported(
        tmp_path, UNITS, STATES.replace("use", "sensor.x"), columns=[("sensor.x", "use (W)")], period_hours=0.5
    )
    assert kilowatts(renamed) == [0.03, 0.025]
    with pytest.raises(DmacError, match=r"it has the series sensor\.door, sensor\.x, price"):
        imported(tmp_path, UNITS, STATES.replace("use", "sensor.x"))


def test_a_long_table_of_energies_has_no_gap_filled(tmp_path):
    rows = "meter,time,kWh\nuse,2026-01-14 00:00,5\nother,2026-01-14 00:00,1\nuse,2026-01-14 00:30,2\n"
    assert kilowatts(imported(tmp_path, UNITS, rows)) == [10, 4]
    with pytest.raises(DmacError, match="follows a gap"):
        imported(tmp_path, UNITS, rows + "use,2026-01-14 01:30,1\n")


@pytest.mark.parametrize("titles", ["00:00,06:00,12:00,18:00", "6:00,12:00,18:00,0:00", "06:00,12:00,18:00,24:00"])
def test_one_row_a_day(tmp_path, titles):
    rows = "use,15.01.2026,kWh,6,6,12,6\nother,14.01.2026,kWh,1,1,1,1\nuse,14.01.2026,kWh,18,12,6,0\n"
    draft = imported(tmp_path, UNITS, f"meter,date,unit,{titles}\n{rows}")
    assert (kilowatts(draft), draft.times[0], draft.hours) == ([3, 2, 1, 0, 1, 1, 2, 1], "2026-01-14T00:00", 6)


def test_one_row_a_series_with_times_as_titles(tmp_path):
    def export(*minutes):
        times = ",".join(f"2026-01-14T0{each // 60}:{each % 60:02}:00.000Z" for each in minutes)
        return f"entity_id,type,unit,{times}\nuse,grid_consumption,kWh,2,1,3\n,grid_cost,EUR,9,9,9\n"

    draft = imported(tmp_path, UNITS, export(0, 30, 60))
    assert (kilowatts(draft), draft.times[0], draft.hours) == ([4, 2, 6], "2026-01-14T00:00+00:00", 0.5)
    assert kilowatts(imported(tmp_path, UNITS, export(0, 30, 60).replace("\n", ",\n"))) == [4, 2, 6]
    with pytest.raises(DmacError, match="follows a gap"):
        imported(tmp_path, UNITS, export(0, 30, 90))


def test_an_hourly_value_beside_quarter_hours_holds_for_its_hour(tmp_path):
    rows = ["8,0.1", ",", ",", ",", "4,0.3", ",", ",", ","]
    draft = imported(tmp_path, PRICED, table("use (kWh),price", rows, 15), period_hours=0.5)
    assert (kilowatts(draft), draft.specs[0].grid[0].buy) == ([8, 8, 4, 4], [100, 100, 300, 300])
    for rows in (
        ["1,", "1,0.1", "1,0.2", "1,0.2"],
        ["1,0.1", "1,0.2", "1,", "1,0.2"],
        ["1,0.1", "1,0.2", "1,0.2", "1,"],
    ):
        with pytest.raises(DmacError, match="price has no value"):
            imported(tmp_path, PRICED, table("use,price", rows, 15))


def test_files_of_different_steps_zones_and_spans_meet_on_the_finest_periods(tmp_path):
    loads = table("use (kWh)", [9, 1, 2, 1, 4, 2], 30, MIDNIGHT + timedelta(minutes=30), "+01:00")
    prices = table("price (EUR/MWh)", [80, 40, "n/e"], zone="Z")
    draft = from_files(tmp_path, prices, loads)
    assert (kilowatts(draft), draft.specs[0].grid[0].buy) == ([2, 4, 2, 8], [80, 80, 40, 40])
    assert (draft.times[0], draft.hours) == ("2026-01-14T01:00+01:00", 0.5)
    assert said(draft).count("Left out: all but 2026-01-14T01:00+01:00 to 2026-01-14T03:00+01:00") == 2
    assert kilowatts(from_files(tmp_path, prices, loads, period_hours=1.0)) == [3, 5]

    served = from_files(tmp_path, prices, loads, horizon=2).forecasts["hall"]
    assert {title: len(each.values) for title, each in served.items()} == {"demand": 5, "buy of grid #1": 4}
    for other, message in [
        (loads.replace("+01:00", ""), "times with no zone"),
        (loads.replace("-14", "-20"), "no period in common"),
    ]:
        with pytest.raises(DmacError, match=message):
            from_files(tmp_path, prices, other)


def test_a_missing_value_beyond_the_horizon_spoils_nothing(tmp_path):
    rows = table("use,price", ["1,0.1", "2,0.2", "3,n/e", "4,0.3"], zone="Z")
    assert from_files(tmp_path, rows, horizon=2).specs[0].grid[0].buy == [100, 200]
    with pytest.raises(DmacError, match="line 4: price has no value"):
        from_files(tmp_path, rows, horizon=3)


@pytest.mark.parametrize(
    ("titles", "cells", "cost"),
    [
        ("pmax (kW)", "10", 2),
        ("pmax (kW),Max. charging power (kW)", "10,4", 3.2),
        ("charge (kW),discharge (kW)", "10,4", 3.2),
        ("pmax (kW),pmin (kW)", "10,-4", 3.2),
        ("pmax (kW),soc_max (%)", "10,30", 2.8),
        ("pmax (kW),charge efficiency,discharge efficiency (%)", "10,0.8,50", 3.8),
    ],
)
def test_a_battery_is_planned_as_its_data_sheet_has_it(tmp_path, titles, cells, cost):
    """It buys at 0.1 for a demand of 10 kW in each of two hours, and what it cannot store is bought at 0.3."""
    blanks = "," * cells.count(",")
    units = f"id,kind,buy (EUR/kWh),import (kW),demand (kW),energy (kWh),{titles}\n"
    (tmp_path / "u.csv").write_text(f"{units}hall,battery,,,10,20,{cells}\nmains,grid,price,900,,,{blanks}\n")
    (tmp_path / "p.csv").write_text(table("price", [0.1, 0.3]))
    system = dmac.System.from_file(tmp_path / "u.csv", profiles=[tmp_path / "p.csv"], privacy="none")
    assert system.reference().cost == pytest.approx(cost)
    for search in ("newton", "splitting"):
        dispatch = system.simulate(1, search=search).dispatch["mains"][0]
        assert dispatch @ [100, 300] == pytest.approx(cost, abs=1e-4)


def test_the_span_of_a_query_is_not_taken_for_the_time_of_its_rows(tmp_path):
    rows = "".join(f"2026-01-05T01:00Z,2026-01-06T01:00Z,2026-01-05T0{x}:00Z,{x},use\n" for x in (1, 2, 3))
    draft = imported(tmp_path, UNITS, f"_start,_stop,_time,_value,_field\n{rows}")
    assert (kilowatts(draft), draft.hours) == ([1, 2, 3], 1)


def test_a_profile_may_be_called_as_a_unit_is(tmp_path):
    assert kilowatts(
        imported(
            tmp_path,
            UNITS.replace("use", "watts").replace("0.3,900", ",").replace("grid", "load"),
            table("watts", [1, 2]),
        )
    ) == [1, 2]
