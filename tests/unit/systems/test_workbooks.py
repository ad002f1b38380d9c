import datetime
import zipfile

import openpyxl
import pytest

from dmac import DmacError
from dmac.systems.importers import ImportOptions, import_file
from dmac_agent.units.generator import Generator

HEADER = ["id", "c1", "pmin", "pmax", "demand"]


def workbook(path, merged=(), formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    for cell, style in formats:
        sheet[cell].number_format = style
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def with_stored_value(path, old, new):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w") as book:
        for name, data in parts.items():
            book.writestr(name, data.replace(old, new))
    return path


def test_several_candidate_sheets_are_a_question_that_sheet_answers(tmp_path):
    path = workbook(tmp_path, North=[HEADER, ["n", 1, 0, 9, 2]], South=[HEADER, ["s", 1, 0, 9, 3]], Notes=[["draft"]])
    with pytest.raises(DmacError, match="'North', 'South' could each hold the units"):
        import_file(path, ImportOptions())
    assert [spec.id for spec in import_file(path, ImportOptions(sheets=["North", "South"])).specs] == ["n", "s"]
    assert [note.split("sheet ")[1] for note in import_file(path, ImportOptions(sheets=["south"])).notes] == [
        "'North'.",
        "'Notes'.",
    ]
    with pytest.raises(DmacError, match="--sheet West"):
        import_file(path, ImportOptions(sheets=["North", "West"]))


@pytest.mark.parametrize(
    "times", [[datetime.time(0, 0), datetime.time(0, 15)], [datetime.datetime(2026, 1, 1, 0, m) for m in (0, 15)]]
)
def test_one_workbook_holds_units_and_profiles_with_excels_times(tmp_path, times):
    path = workbook(
        tmp_path,
        units=[HEADER, ["n", "price", 0, 9, "load"]],
        day=[["time", "load", "price"], *([t, 2, 3] for t in times)],
    )
    draft = import_file(path, ImportOptions(profiles=[path]))
    assert (draft.hours, draft.specs[0].demand, draft.notes) == (0.25, [2, 2], [])


def test_merged_cells_and_percent_formats(tmp_path):
    rows = [[None, None, None, "kW"], HEADER, ["n", 5, 0.4, 2000, 700], [None, None, 0, 1000, None]]
    merged = ["D1:E1", "A3:A4", "B3:B4", "E3:E4"]
    (spec,) = import_file(workbook(tmp_path, merged, [("C3", "0%")], s=rows), ImportOptions()).specs
    assert (spec.demand, spec.generator) == (0.7, [Generator(c1=5, pmin=0.8, pmax=2), Generator(c1=5, pmax=1)])
    with pytest.raises(DmacError, match="line 4: pmax is a merged cell"):
        import_file(workbook(tmp_path, [*merged, "D3:D4"], [("C3", "0%")], s=rows), ImportOptions())


def test_a_formula_counts_only_if_it_was_calculated(tmp_path):
    def stored(cell):
        path = workbook(tmp_path, s=[HEADER, ["n", 1, "=1+2", 9, 4]])
        return import_file(with_stored_value(path, b'<c r="C2"><f>1+2</f><v /></c>', cell), ImportOptions())

    assert stored(b'<c r="C2"><f>1+2</f><v>3</v></c>').specs[0].generator[0].pmin == 3
    assert stored(b'<c r="C2" t="str"><f>""</f><v></v></c>').specs[0].generator[0].pmin == 0
    with pytest.raises(DmacError, match="never calculated"):
        stored(b'<c r="C2"><f>1+2</f><v>0</v></c>')
