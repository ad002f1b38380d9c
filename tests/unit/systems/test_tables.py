import csv

import openpyxl
import pytest

from dmac import DmacError
from dmac.systems.importers import ImportOptions, import_file
from dmac_agent.economics.agent_file import Generator

CLEAN = "id,c2,c1,c0,pmin,pmax,demand\nSüd,0.04,2,0,0,1200.5,16.5\nSüd,0,3,1,0,90,1\nload,,,,,,5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "units.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return import_file(path, ImportOptions(**options))


def assert_clean(draft):
    south, load = draft.specs
    assert (south.id, south.demand, load.demand, load.generators) == ("Süd", 17.5, 5, [])
    assert south.generators == [Generator(c2=0.04, c1=2, pmax=1200.5), Generator(c1=3, c0=1, pmax=90)]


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
        "Units of 2026, draft\n\n" + CLEAN.replace("\nload", "\n,,,,,,\n# a note\nload"),
        CLEAN.replace("id,c2,c1,c0,pmin,pmax,demand", "Agent,C2,C_1,c0,P min,Pmax (MW),Load [MW]"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_a_code_page_is_named_not_guessed(tmp_path):
    with pytest.raises(DmacError, match=r"line 2: id .*--encoding"):
        read(tmp_path, CLEAN.encode("cp1252"))
    assert_clean(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"))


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
        (CLEAN.replace("c2,c1,c0", "a,b,c"), "'c1' is missing"),
        (CLEAN.replace("pmax", "pmax (kW)"), "not in MW"),
        (CLEAN.replace("pmin", "max"), "both mean pmax"),
        (CLEAN.replace("0.04", "0,04"), "line 2 does not fit"),
        (CLEAN.replace("0.04", ""), "line 2: c2 is empty"),
        (CLEAN.replace("0.04", "nan"), "line 2: c2 is not a number"),
        (CLEAN.replace("0.04", "-0.04"), "c2: expected"),
        (CLEAN.replace("90", "90 MW"), "line 3: pmax is not a number"),
        (CLEAN.replace("0,90", "95,90"), "pmin is above pmax"),
        (CLEAN + "Total,0,0,0,0,1290.5,22.5\n", "line 5: this looks like a total"),
        (CLEAN + ",0,3,0,0,9,0\n", "line 5: id is empty"),
        (GERMAN.replace("16,5", "16.5"), "decimal point and line 2 a decimal comma"),
        ("id;c1;pmax;demand\nx;2;1.200;5\n", "--decimal"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(DmacError, match=message):
        read(tmp_path, content)


def test_profiles_and_kinds(tmp_path):
    units = "id,kind,c1,pmax,demand,energy\nx,,3,9,,\nx,Solar,,sun,,\ny,battery,,2,homes,4\ny,flexible,,1,,1.5\n"
    profiles = tmp_path / "profiles.csv"
    profiles.write_text("Tomorrow\nhour;Sun (MW);homes;x\n1;0;1,5;7\n2;4,5;2;8\n", encoding="utf-16")
    x, y = read(tmp_path, units, profiles=profiles).specs
    assert (x.demand, x.renewables[0].available, y.demand) == ([7, 8], [0, 4.5], [1.5, 2])
    assert (y.batteries[0].power, y.batteries[0].energy, y.flexible_loads[0].energy) == (2, 4, 1.5)
    for text, message in (
        ("hour,sun,homes\n1,0,1\n2,,2\n", "line 3: sun"),
        ("hour,sun,homes\n2,0,1\n1,1,2\n", "does not rise evenly"),
        ("sun,homes\n" + "1,1\n" * 97, "limit of 96"),
        ("sun,homes\n" + "1,1\n" * 96, "--period-hours"),
        ("sun\n1\n", "demand is not a number, nor a column"),
    ):
        profiles.write_text(text)
        with pytest.raises(DmacError, match=message):
            read(tmp_path, units, profiles=profiles)
