"""Users' text stays text, in every locale."""

import csv
import os

import pytest

from support import cli, edit


def test_accented_ids_work_in_an_ascii_locale_and_either_unicode_form(tmp_path):
    plain = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    (tmp_path / "units.csv").write_bytes("id,c1,pmax,demand\nSüd,2,90,16.5\n".encode())
    cli("init", tmp_path / "s", "--from", tmp_path / "units.csv", env=plain)
    edit(tmp_path / "s" / "agents" / "Süd" / "agent.toml", "ü", "u\u0308")
    assert "Süd: own files are in order" in cli("check", tmp_path / "s", "--id=Süd", "--offline", env=plain).out


def test_an_id_is_never_a_path_a_formula_or_markup(tmp_path):
    ids = ["../x", "=1+1", "<script>$a$", '-"q": #', "..", "北"]
    with (tmp_path / "units.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["id", "c2", "c1", "pmax", "demand"], *([name, 0.1, 1, 9, 4] for name in ids)])
    system = tmp_path / "a b" / "system"
    cli("init", system, "--from", tmp_path / "units.csv")
    assert len(list(system.glob("agents/*/agent.toml"))) == len(list(tmp_path.rglob("agent.toml"))) == len(ids)
    cli("run", system, "--privacy=none")
    assert list(cli("verify", system, "--json", "--csv", tmp_path / "out.csv").json["dispatch"]) == ids
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == ["../x", "'=1+1", "<script>$a$", '\'-"q": #', "..", "北"]
    assert [float(row["output"]) for row in rows] == pytest.approx([4] * 6)
    cli("report", system)
    page = (system / "report-trusted.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;$a$" in page
