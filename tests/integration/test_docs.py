"""The manual is true: `sh` and `python` blocks run, and what it names exists."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import reference_tables
from dmac.cli import dmac
from dmac.systems.examples import microgrids
from dmac_agent.storage.results import read_result
from support import ROOT
from testbed import Testbed, unavailable

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
TOPS = ("dmac", "agent", "coordinator", "protocol", "topologies")
ROLES = ("# each owner", "# the operator")


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_reference_tables_are_current():
    assert reference_tables.PAGE.read_text() == reference_tables.current_text(), "run scripts/reference_tables.py"


def test_the_architecture_page_maps_the_tree():
    page = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| `([\w/]+)/` \|.*\| (.*) \|$", page, re.MULTILINE)
    packages = [path.parent for top in TOPS for path in (ROOT / top).rglob("__init__.py")]
    assert {folder: set(re.findall(r"`(\w+)`", modules)) for folder, modules in rows} == {
        str(package.relative_to(ROOT)): {path.stem for path in package.glob("[!_]*.py")} for package in packages
    }
    assert all((package / "__init__.py").read_text().startswith('"""') for package in packages)


def test_every_command_has_an_example():
    for name, command in reference_tables.commands(dmac):
        assert f"dmac {name}" in command.help.split("Example:")[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", page.read_text()):
        assert f"def {name}(" in tests
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        headings = re.findall(rb"^#+ (.*)", (page.parent / target).read_bytes(), re.MULTILINE)
        assert not anchor or anchor.encode() in [h.lower().replace(b" ", b"-").replace(b".", b"") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_commands_and_snippets_run(page, tmp_path):
    for language, code in blocks(page):
        if not code.startswith(ROLES):
            shell = ["sh", "-e"] if language == "sh" else [sys.executable]
            subprocess.run([*shell, "-c", code], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=120)


@pytest.mark.slow
def test_the_guide_to_separate_machines_as_written(tmp_path):
    if reason := unavailable():
        pytest.skip(reason)
    steps = [code for _, code in blocks(ROOT / "docs" / "separate-machines.md") if code.startswith(ROLES)]
    keygen, assemble, agent, coordinator, report = steps
    ids, owners = ["operator", *(each["id"] for each in microgrids(14))], range(1, 15)
    homes = [tmp_path / name for name in ids]
    (homes[0] / "cards").mkdir(parents=True)
    for home, each in zip(homes[1:], microgrids(14), strict=True):
        home.mkdir()
        row = ",".join(map(str, (each["id"], *each["generator"][0].values(), each["demand"])))
        (home / "my-units.csv").write_text(f"id,c2,c1,pmax,demand\n{row}\n")

    with Testbed(15) as testbed:

        def together(*jobs):
            processes = []
            try:
                for k, code in jobs:
                    host = (f"host{k}", testbed.ipv4(k), f"[{testbed.ipv6(k)}]")[k % 3]
                    environment = ENVIRONMENT | {"ID": ids[k], "HOST": host}
                    command = [*testbed.on(k), "bash", "-ec", code]
                    processes.append(subprocess.Popen(command, cwd=homes[k], env=environment))
                assert [process.wait(120) for process in processes] == [0] * len(jobs)
            finally:
                for process in processes:
                    process.kill()
                    process.wait()

        together(*((k, keygen) for k in owners))
        for k in owners:
            shutil.copy(homes[k] / "grid" / "agents" / ids[k] / "card.toml", homes[0] / "cards" / f"{k}.toml")
        together((0, assemble))
        for k in owners:
            shutil.copy(homes[0] / "grid" / "network.toml", homes[k] / "grid")
        together(*((k, agent) for k in owners[:7]), (0, coordinator), *((k, agent) for k in owners[7:]))
        together((1, report))
    supply = sum(read_result(homes[k] / "grid" / "agents" / ids[k]).dispatch[0] for k in owners)
    assert supply == pytest.approx(231, abs=1e-5)


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_the_demo_elsewhere(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True, timeout=300
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"dmac/studies/report/page.html", "dmac/py.typed", "dmac_agent/lifecycle.py"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    installed = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    demo = subprocess.check_output(
        [sys.executable, "-m", "dmac", "demo"], cwd=tmp_path, env=installed, text=True, timeout=60
    )
    assert "optimum" in demo
