import csv

import openpyxl
import pytest

from dmac import DmacError
from dmac.systems.description import description
from dmac.systems.importers import ImportOptions, import_file
from dmac_agent.units.generator import Generator
from support import imported

CLEAN = "id,c2,c1,c0,pmin,pmax,demand\nSüd,0.04,2,0,0,1200.5,16.5\nSüd,0,3,1,0,90,1\nload,,,,,,5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(draft):
    south, load = draft.specs
    assert (south.id, south.demand, load.demand, load.generator) == ("Süd", 17.5, 5, [])
    assert south.generator == [Generator(c2=0.04, c1=2, pmax=1200.5), Generator(c1=3, c0=1, pmax=90)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1200.5", '"1,200.5"'),
        CLEAN.replace("ü", "u\u0308"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1200,5", "1.200,5"),
        CLEAN + "Total,0,0,0,0,1290.5,22.5\n",
        CLEAN + ",,,,,1290.5,22.5\n",
        CLEAN.replace("load,", "Süd total,,,,,1290.5,17.5\nload,") + "Grand Total:,,,,,1291,22.5\n",
        CLEAN + "Average,,,,,430.2,7.5\n",
        CLEAN.replace("id,", "Gen ID,"),
        CLEAN.replace("c1,", "c1 (EUR/MWh),").replace("pmax", "pmax (nameplate)").replace("c0", "c0 (€)"),
        CLEAN.replace("demand\n", "demand\n-,$/MW²h,$/MWh,$/h,MW,MW,MW\n"),
        "Units of 2026, draft\n\n" + CLEAN.replace("\nload", "\n,,,,,,\n# a note\nload"),
        CLEAN.replace("id,c2,c1,c0,pmin,pmax,demand", "Agent,C2,C_1,c0,P min,Pmax (MW),Load [MW]"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    assert_clean(imported(tmp_path, content))


def test_a_code_page_is_named_not_guessed(tmp_path):
    with pytest.raises(DmacError, match=r"line 2: id .*--encoding"):
        imported(tmp_path, CLEAN.encode("cp1252"))
    assert_clean(imported(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"))


def test_a_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cover"])
    sheet = book.create_sheet()
    sheet.append(["Units"])
    for row in csv.reader(CLEAN.splitlines()):
        sheet.append([None, *(float(cell) if cell[:1].isdigit() else cell or None for cell in row)])
    book.save(tmp_path / "units.xlsx")
    assert_clean(import_file(tmp_path / "units.xlsx", ImportOptions()))
    sheet["C3"] = "=0.02*2"
    book.save(tmp_path / "units.xlsx")
    with pytest.raises(DmacError, match="line 3: c2 is not a number"):
        import_file(tmp_path / "units.xlsx", ImportOptions())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("demand", "demnad"), "did you mean 'demand'"),
        (CLEAN.replace("c2,c1,c0", "a,b,c"), "--column a=c2 --column b=c1"),
        (CLEAN.replace("pmax", "pmax (kVA)"), "cannot be converted"),
        (CLEAN.replace("pmin", "max"), "both mean pmax"),
        (CLEAN.replace("0.04", "0,04"), "line 2 does not fit"),
        (CLEAN.replace("0.04", ""), "line 2: c2 is empty"),
        (CLEAN.replace("0.04", "nan"), "line 2: c2 is not a number"),
        (CLEAN.replace("0.04", "-0.04"), "c2: expected"),
        (CLEAN.replace("90", "90 MW"), "line 3: pmax is not a number"),
        (CLEAN.replace("0,90", "95,90"), "pmin is above pmax"),
        (CLEAN + "Total,0,0,0,0,1290.5,32.5\n", "line 5: this looks like a total"),
        (CLEAN + ",0,3,0,0,9,0\n", "line 5: id is empty"),
        (GERMAN.replace("16,5", "16.5"), "decimal point and line 2 a decimal comma"),
        ("id;c1;pmax;demand\nx;2;1.200;5\n", "--decimal"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, content)


def test_profiles_and_kinds(tmp_path):
    units = "id,kind,c1,pmax,demand,energy\nx,,3,9,,\nx,Solar,,sun,,\ny,battery,,2,homes,4\ny,flexible,,1,,1.5\n"
    profiles = tmp_path / "profiles.csv"
    profiles.write_text("Tomorrow\nhour;Sun (MW);homes;x\n1;0;1,5;7\n2;4,5;2;8\n", encoding="utf-16")
    x, y = imported(tmp_path, units, profiles.read_bytes()).specs
    assert (x.demand, x.renewable[0].available, y.demand) == ([7, 8], [0, 4.5], [1.5, 2])
    assert (y.battery[0].power, y.battery[0].energy, y.flexible_load[0].energy) == (2, 4, 1.5)
    for text, message in (
        ("hour,sun,homes\n1,0,1\n2,,2\n", "line 3: sun"),
        ("hour,sun,homes\n1,0,1\n1,1,2\n", "does not rise evenly"),
        ("sun,homes\n" + "1,1\n" * 745, "limit of 744"),
        ("sun,homes\n" + "1,1\n" * 96, "--period-hours"),
        ("sun\n1\n", "demand is not a number, nor a column"),
    ):
        profiles.write_text(text)
        with pytest.raises(DmacError, match=message):
            imported(tmp_path, units, profiles.read_bytes())


def test_an_owner_whose_name_sounds_like_a_total_stays(tmp_path):
    assert imported(tmp_path, CLEAN + "Total Energies,0,9,0,0,50,7\n").specs[2].generator == [Generator(c1=9, pmax=50)]


@pytest.mark.parametrize(
    ("title", "on", "off"), [("in_service", "TRUE", "False"), ("Status", "1", "0"), ("outage", "", "yes")]
)
def test_a_unit_out_of_service_is_left_out_and_its_demand_stays(tmp_path, title, on, off):
    draft = imported(tmp_path, f"id,c1,pmax,demand,{title}\na,n/a,100,40,{off}\nb,30,100,40,{on}\nc,,,9,{off}\n")
    assert [(spec.demand, len(spec.generator)) for spec in draft.specs] == [(40, 0), (40, 1), (0, 0)]
    assert sum("out of service" in note for note in draft.notes) == 2


@pytest.mark.parametrize("flags", [("x", ""), ("planned", "on")])
def test_a_doubtful_flag_is_a_question(tmp_path, flags):
    with pytest.raises(DmacError, match="neither yes nor no"):
        imported(tmp_path, "id,c1,pmax,demand,active\na,1,9,4,{}\nb,2,9,4,{}\n".format(*flags))


@pytest.mark.parametrize(
    ("units", "profiles", "demands"),
    [
        ("id,demand\ntown,5\n", None, {"town": 5}),
        ("id,c1,pmax,demand\na,1,900,\nTotal demand,,,850\n", None, {"a": 0, "demand": 850}),
        ("id,c1,pmax\na,1,90\n", "Hour,System Load\n1,5\n2,6\n", {"a": 0, "system load": [5, 6]}),
        ("id,c1,pmax,demand\na,1,90,\na,,,pumps\n", "t,a,pumps\n1,10,5\n2,20,5\n", {"a": [15, 25]}),
        (
            "id,c1,pmax,demand\n1,1,90,\n2,1,90,\n",
            "Period,1,2,3\n1,10,20,30\n2,15,25,35\n",
            {"1": [10, 15], "2": [20, 25]},
        ),
        ("id,c1,pmax,demand\nsite_w,1,90,\n", "site_w\n10\n20\n", {"site_w": [10, 20]}),
    ],
)
def test_where_demand_comes_from(tmp_path, units, profiles, demands):
    assert {spec.id: spec.demand for spec in imported(tmp_path, units, profiles).specs} == demands


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("id,kind,pmax,demand\na,solar,40,\n", "its demand or its renewable's output"),
        ("id,c1,pmax,demand\na,1,40,3\na,,,4\n", "its whole demand or one of its loads"),
    ],
)
def test_a_profile_with_an_agents_id_is_a_question_where_it_could_be_something_else(tmp_path, units, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, units, "t,a\n1,0\n2,30\n")


def test_fuels_name_kinds(tmp_path):
    rows = ["Diesel genset,90,5,", "gas turbine,50,5,", "Wind turbine,,5,", "PV,,5,", "pumped hydro,,5,20", "BESS,,5,9"]
    (spec,) = imported(tmp_path, "id,demand,type,c1,pmax,energy\n" + "".join(f"a,1,{row}\n" for row in rows)).specs
    assert (len(spec.generator), len(spec.renewable), len(spec.battery)) == (2, 2, 2)


def test_column_settles_any_title(tmp_path):
    table = "Betreiber,a,b,c,Leistung (kW),Last,x\nn,7,2,0.04,800,300,1\n"
    columns = [
        ("Betreiber", "id"),
        ("a", "c0"),
        ("b", "c1"),
        ("c", "c2"),
        ("Leistung", "pmax"),
        ("Last", "demand (kW)"),
        ("x", ""),
    ]
    (spec,) = imported(tmp_path, table, columns=columns).specs
    assert (spec.demand, spec.generator) == (0.3, [Generator(c2=0.04, c1=2, c0=7, pmax=0.8)])
    for extra, message in ((("y", "pmin"), "--column y: no table"), (("x", "colour"), "reads 'x' as 'colour'")):
        with pytest.raises(DmacError, match=message):
            imported(tmp_path, table, columns=[extra, *columns[:-1], *columns[-1:] * (extra[0] != "x")])


def test_a_beside_b_and_c_is_a_question_and_a_alone_is_announced(tmp_path):
    table = "id,c1,pmax,demand,a,b,c\nn,2,80,30,0.9,1,1\n"
    with pytest.raises(DmacError, match="--column a=a"):
        imported(tmp_path, table)
    draft = imported(tmp_path, table, columns=[("a", "a"), ("b", ""), ("c", "")])
    assert draft.specs[0].generator[0].a == 0.9
    assert "`a` scales a unit's supply" in "".join(description(draft))


@pytest.mark.parametrize(
    "table",
    [
        "id,demand,steps\na,1,10 @ 20; 5 @ 35\n",
        "id,demand,step1,price1,step2,price2,step3,price3\na,1,10,20,5,35,,\n",
        "id,demand,pmax,MW1,Price 1,MW2,Price 2\na,1,15,10,20,15,35\n",
        "id,demand (kW),block 1 (kW),price 1 (ct/kWh),block 2 (kW),price 2 (ct/kWh)\na,1000,10000,2,5000,3.5\n",
    ],
)
def test_stepped_offers(tmp_path, table):
    assert imported(tmp_path, table).specs[0].generator == [Generator(pmax=15, points=[(0, 0), (10, 200), (15, 375)])]


@pytest.mark.parametrize(
    ("row", "message"),
    [("10 @ 35; 5 @ 20,", "prices that do not fall"), ("10 @ 20; 5,", "a size and a price"), ("10 @ 20,12", "pmax")],
)
def test_doubtful_steps_are_refused(tmp_path, row, message):
    with pytest.raises(DmacError, match=message):
        imported(tmp_path, f"id,demand,steps,pmax\na,1,{row}\n")


@pytest.mark.parametrize(
    ("name", "cure"), [("case.raw", "psse2mpc"), ("net.json", "to_mpc"), ("units.ods", "as xlsx or CSV")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, cure):
    (tmp_path / name).write_text("0, 100.0")
    with pytest.raises(DmacError, match=cure):
        import_file(tmp_path / name, ImportOptions())


@pytest.mark.parametrize("name", ["x", "HP", "PS"])
def test_a_first_row_with_no_number_is_not_a_row_of_units_though_its_id_is_one(tmp_path, name):
    units = f"id,kind,c1,pmax,demand\n{name},solar,,sun,homes\nb,diesel,9,50,1\n"
    draft = imported(tmp_path, units, "sun,homes\n1,2\n3,4\n")
    assert (draft.specs[0].id, draft.specs[0].demand) == (name, [2, 4])
