"""Units of measure in titles, and a table rewritten in other units, time spellings and orders."""

import json
from datetime import UTC, datetime, timedelta, timezone

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmac import DmacError
from dmac.systems.importers.measures import measure_of
from support import imported

PROFILES = "time,load\n00:00,1\n00:15,2\n"


@pytest.mark.parametrize(
    ("title", "cell", "key", "value"),
    [
        ("pmin_w", "5e6", "pmin", 5),
        ("Pmin in GW", "0.005", "pmin", 5),
        ("pmin (kWh)", "500", "pmin", 2),
        ("Pmin (%)", "40", "pmin", 80),
        ("pmin", "40 %", "pmin", 80),
        ("pmin [% of Pmax]", "40%", "pmin", 80),
        ("ramp", "8", "ramp", 8),
        ("Ramp (MW/h)", "40", "ramp", 10),
        ("ramp_mw_per_min", "2", "ramp", 30),
        ("ramp (%/min)", "1", "ramp", 30),
        ("ramp (MW/5 min)", "1", "ramp", 3),
        ("c2 ($/MW2h)", "0.5", "c2", 0.5),
        ("c2 [€/(kW^2 h)]", "1e-6", "c2", 1),
        ("c0 (k$/year)", "8.76", "c0", 1),
    ],
)
def test_a_generators_column_is_converted(tmp_path, title, cell, key, value):
    table = f"id,c1 (ct/kWh),pmax (MW),demand (MW),{title}\na,2,200,load,{cell}\n"
    (unit,) = imported(tmp_path, table, PROFILES).specs[0].generator
    assert (unit.c1, getattr(unit, key)) == (20, pytest.approx(value))


@pytest.mark.parametrize(
    ("title", "cell", "key", "value"),
    [
        ("efficiency (round trip)", "0.81", "efficiency", 0.9),
        ("Round-trip efficiency (%)", "81", "efficiency", 0.9),
        ("efficiency", "95", "efficiency", 0.95),
        ("soc_min (%)", "20", "min_level", 10),
        ("soc_min", "80", "min_level", 40),
        ("Initial SoC (fraction)", "0.5", "start", 25),
        ("end", "Free", "end", "free"),
        ("end_value ($/kWh)", "0.07", "end_value", 70),
    ],
)
def test_a_batterys_column_is_converted(tmp_path, title, cell, key, value):
    table = f"id,kind,Capacity (kW),Capacity (kWh),demand (MW),{title}\na,battery,8000,50000,load,{cell}\n"
    (unit,) = imported(tmp_path, table, PROFILES).specs[0].battery
    assert (unit.power, unit.energy, getattr(unit, key)) == (8, 50, pytest.approx(value))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        *(
            (f"id,c1,pmax ({unit}),demand\na,1,9,1\n", "cannot be converted")
            for unit in ("kVA", "hp", "MWth", "1000 kW", "$")
        ),
        *((f"id,c1 ({unit}),pmax,demand\na,1,9,1\n", "cannot be converted") for unit in ("$/MMBtu", "€/l", "ct", "%")),
        ("id,c1,pmax (p.u.),demand\na,1,9,1\n", "of no capacity"),
        ("id,c1,pmax (kW),demand\na,1,9,1\n", "'demand' names no unit, beside 'pmax"),
        ("id,c2,c1 ($/kWh),pmax,demand\na,1,1,9,1\n", "'c2' names no unit"),
        ("All powers in kW\nid,c1,pmax,demand\na,1,9,1\n", "line 1 names a unit"),
        (",,kW,MW\nid,c1,pmax (MW),demand\na,1,9,1\n", "also has the unit"),
        ("id,kind,pmax,energy,soc_min,demand\na,battery,5,50,20,1\n", "in MWh, in per cent or a fraction"),
    ],
)
def test_a_unit_in_doubt_stops_the_import(tmp_path, table, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, table)


UNITS = [
    {
        "id": "a",
        "kind": "generator",
        "c2": 0.5,
        "c1": "price",
        "pmin": 2.0,
        "pmax": 40.0,
        "ramp": 6.0,
        "demand": "load",
    },
    {"id": "b", "kind": "solar", "pmax": "sun", "demand": 3.0},
    {"id": "b", "kind": "battery", "c1": 2.0, "pmax": 8.0, "energy": 20.0, "efficiency": 0.9, "start": 5.0},
]
SERIES = {
    "price": [20.0, 25.0, 90.0, 60.0, 30.0],
    "load": [10.0, 12.0, 30.0, 25.0, 9.0],
    "sun": [0.0, 4.0, 9.0, 2.0, 0.0],
}
POWERS = [("MW", 1), ("kW", 1e3), ("W", 1e6), ("GW", 1e-3), ("kWp", 1e3)]
PRICES = [("$/MWh", 1), ("€/kWh", 1e-3), ("ct/kWh", 0.1), ("USD per MWh", 1)]
SPELLINGS = [
    lambda when: f"{when:%H:%M}",
    lambda when: f"{when:%I:%M %p}",
    lambda when: f"{when:%Y-%m-%d %H:%M:%S}",
    lambda when: f"{when:%d.%m.%Y %H:%M}",
    lambda when: f"{when:%m/%d/%Y %I:%M %p}",
    lambda when: f"{when:%d %b %Y %H:%M} CET",
    lambda when: f"{when:%Y-%m-%dT%H:%M}Z",
    lambda when: f"{(when - datetime(1899, 12, 30)) / timedelta(days=1):.6f}",
    # The clocks go back an hour at midnight UTC.
    lambda when: when.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=2 if when.day == 24 else 1))).isoformat(),
]


def as_csv(rows, titles, style):
    """`titles` maps each column to its unit and factor, or to a function."""
    names = [style.format(name, unit) if unit else name for name, (unit, _) in titles.items()]
    lines = [names] if style else [list(titles), [unit for unit, _ in titles.values()]]
    for row in rows:
        cells = [(row.get(name, ""), factor) for name, (_, factor) in titles.items()]
        lines.append(
            [
                cell if isinstance(cell, str) else repr(factor(cell) if callable(factor) else cell * factor)
                for cell, factor in cells
            ]
        )
    return "".join(",".join(line) + "\n" for line in lines)


def contents(draft):
    """The agents' files, with every number to 12 digits."""
    specs = msgspec.json.encode(sorted(draft.specs, key=lambda spec: spec.id))
    return json.loads(specs, parse_float=lambda text: f"{float(text):.12g}")


@settings(max_examples=300)
@given(st.data())
def test_a_table_in_other_units_spellings_and_orders_gives_the_clean_result(tmp_path, data):
    def pick(options):
        return data.draw(st.sampled_from(options))

    def shuffled(items):
        return data.draw(st.permutations(list(items)))

    hours, style = pick([0.25, 0.5, 1.0]), pick(["{} ({})", "{} [{}]", "{} in {}", ""])
    periods = [{name: values[k] for name, values in SERIES.items()} for k in range(5)]
    columns = dict.fromkeys((name for unit in UNITS for name in unit), ("", 1))
    clean = imported(
        tmp_path,
        as_csv(UNITS, columns, "{}"),
        as_csv(periods, dict.fromkeys(SERIES, ("", 1)), "{}"),
        period_hours=hours,
    )

    flows, energies = [*POWERS, ("kWh", 1e3 * hours), ("MWh", hours)], [("MWh", 1), ("kWh", 1e3), ("Wh", 1e6)]
    choices = {
        "c2": [("$/MW²h", 1), ("$/kW2h", 1e-6)],
        "c1": PRICES,
        "pmin": [*POWERS, ("%", 2.5)],
        "pmax": POWERS,
        "demand": flows,
        "ramp": [*POWERS, ("MW/h", 1 / hours), ("kW/min", 1e3 / 60 / hours), ("%/h", 2.5 / hours)],
        "energy": energies,
        "start": [*energies, ("%", 5)],
        "efficiency": [("", 1), ("%", 100), ("% round trip", lambda each: 100 * each**2)],
    }
    titles = {name: pick(choices.get(name, [("", 1)])) for name in shuffled(columns)}
    spelling, start = (
        data.draw(st.integers(0, len(SPELLINGS) - 1)),
        datetime(2026, 10, 24, pick([0, 11, 23]), pick([0, 30])),
    )
    timed = [row | {"time": SPELLINGS[spelling](start + timedelta(hours=k * hours))} for k, row in enumerate(periods)]
    timed = shuffled(timed) if spelling > 1 else timed[:: pick([1, -1])]
    series = {"time": ("", 1), "price": pick(PRICES), "load": pick(flows), "sun": pick(flows)}
    series = {name: series[name] for name in shuffled(series)}
    rewritten = imported(tmp_path, as_csv(shuffled(UNITS), titles, style), as_csv(timed, series, style))
    assert (rewritten.periods, rewritten.hours, len(rewritten.times)) == (5, hours, 5)
    assert contents(rewritten) == contents(clean)


@pytest.mark.parametrize(
    ("text", "factor"), [("k W", 1e-3), ("M W", 1.0), ("kilo-watts", 1e-3), ("k Wh", 1e-3), ("W", 1e-6)]
)
def test_a_prefix_that_stands_apart_still_counts(text, factor):
    assert measure_of(text).to("power", 1.0) == pytest.approx(factor)
