"""The manual is true: `sh` and `python` blocks run, and what it names exists."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from dmac.cli import dmac
from dmac.systems.build import free_addresses
from dmac.systems.examples import microgrids
from dmac_agent.storage.results import read_result
from dmac_protocol.slots import label_of, now, parse_instant
from harness import reference_tables
from harness.cluster import wait_until
from harness.testbed import Testbed, unavailable
from support import DEADLINE, ROOT, plans_of, statuses_of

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
        assert not anchor or anchor.encode() in [
            h.lower().replace(b" ", b"-").translate(None, b".,?`") for h in headings
        ]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_commands_and_snippets_run(page, tmp_path):
    for language, code in blocks(page):
        if code.startswith("dmac figures") or (page != PAGES[0] and (language, code) in blocks(PAGES[0])):
            continue  # test_figures.py runs the first, and the README's turn the rest.
        if saved := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / saved[1]).write_text(code)
        elif not code.startswith(ROLES):
            shell = ["sh", "-e"] if language == "sh" else [sys.executable]
            subprocess.run([*shell, "-c", code], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=DEADLINE)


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
def test_the_guide_to_starting_a_community_as_written(tmp_path):
    """Its slots last four seconds here, since the profiles' rows set their length."""
    keygen, assemble, accept, serve, coordinate, look, add, switch, hear, settle = (
        code for _, code in blocks(ROOT / "docs" / "community.md")
    )
    names, first = ["north", "south", "east", "west", "fifth"], now() // 4000 * 4000
    addresses, span = dict(zip(["operator", *names], free_addresses(6), strict=True)), first
    (tmp_path / "operator" / "cards").mkdir(parents=True)

    def shell(name, code):
        environment = ENVIRONMENT | {"ID": name, "ADDRESS": addresses[name], "START": label_of(span), "SLOTS": "1"}
        return {"args": ["bash", "-ec", code], "cwd": tmp_path / name, "env": environment}

    def run(name, code):
        subprocess.run(**shell(name, code), check=True, timeout=60)

    def start(name, code):
        process = stack.enter_context(subprocess.Popen(**shell(name, code.replace("dmac", "exec dmac"))))
        stack.callback(process.kill)
        return process

    def describe(name, card):
        (tmp_path / name).mkdir()
        (tmp_path / name / "my-units.csv").write_text(f"id,c2,c1,pmax,demand\n{name},1,{len(name)},5,homes\n")
        rows = "".join(f"{label_of(first + 4000 * row)},2\n" for row in range(200))
        (tmp_path / name / "my-profiles.csv").write_text(f"time,homes\n{rows}")
        run(name, keygen)
        shutil.copy(tmp_path / name / "grid" / "agents" / name / "card.toml", tmp_path / "operator" / card)

    def all_accept(owners, offer):
        for name in owners:
            shutil.copy(tmp_path / "operator" / offer, tmp_path / name / "offered.toml")
            run(name, accept.strip() + " --yes")

    def wait_for(owners):
        wait_until(
            lambda: any(set(plan["present"]) == set(owners) for plan in plans_of(tmp_path / "north" / "grid", "north"))
        )

    with ExitStack() as stack:
        for name in names[:4]:
            describe(name, f"cards/{name}.toml")
        run("operator", assemble)
        all_accept(names[:4], "grid/network.toml")
        parties = [*(start(name, serve) for name in names[:4]), start("operator", coordinate)]
        wait_for(names[:4])
        run("north", look)
        describe("fifth", "fifth.toml")
        run("operator", add)
        all_accept(names, "offered.toml")
        parties.append(start("fifth", serve))
        before = len(plans_of(tmp_path / "north" / "grid", "north"))
        wait_until(lambda: "agreed" in statuses_of(tmp_path / "north" / "grid", "north")[before + 1 :])
        run("operator", switch)
        wait_for(names)
        span = parse_instant([x for x in plans_of(tmp_path / "north" / "grid", "north") if x["price"]][-1]["slot"])
        for name in names:
            row = f"{label_of(span)},{'0,2000' if name == 'north' else '1000,0'}"
            (tmp_path / name / f"grid/agents/{name}/metered.csv").write_text(f"start,import (kWh),export (kWh)\n{row}")
        settling = [start("operator", hear), *(start(name, settle) for name in names)]
        assert [party.wait(60) for party in settling] == [0] * 6
        (statement,) = tmp_path.glob("north/grid/agents/north/statements/*.json")
        assert json.loads(statement.read_text())["earnings"] > 2 * 4  # The lowest c1 is 4.
        for party in parties:
            party.terminate()
        assert [party.wait(10) for party in parties] == [0] * 6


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
