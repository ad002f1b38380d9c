"""Release 3 itself, unpacked from git, beside this code: both work in one network, and compute the same bits.

Both carry the same number in their fingerprints, so owners may update one at a time. These tests hold for as long as
`RELEASE` in dmac_protocol/releases.py is 3.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import release
from harness.settlement_month import statements
from support import DATA, DEADLINE, ROOT, cli, finished, plans_of, started, statuses_of

pytestmark = pytest.mark.slow

COORDINATOR = "coordinator"
HOMES = ["home01", "home02", "home03", "home04"]
STREET = [*HOMES, "mains"]
MICROGRIDS = ["mg01", "mg02", "mg03", "mg04", "mg05"]
SLOTS = 3
SPAN = ("--start=2026-03-24T15:00Z", f"--slots={SLOTS}")

# Runs first in a process, and at its end lists the files from which it loaded the project's modules.
WITNESS = """
import atexit, os, pathlib, sys

@atexit.register
def list_sources():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("dmac")]
    pathlib.Path(os.environ["LOADED_SOURCES"]).write_text("\\n".join(module.__file__ for module in modules))
"""


@dataclass
class Code:
    """One version of the project: the tree that it is loaded from, and a folder for the witness."""

    tree: Path
    scratch: Path

    def environment(self, party):
        (self.scratch / party).unlink(missing_ok=True)
        path = f"{self.scratch}:{release.python_path(self.tree)}"
        return os.environ | {"PYTHONPATH": path, "LOADED_SOURCES": str(self.scratch / party)}

    def assert_was_run_by(self, party):
        sources = (self.scratch / party).read_text().splitlines()
        assert sources
        assert [source for source in sources if not Path(source).is_relative_to(self.tree)] == []

    def cli(self, *arguments):
        done = cli(*arguments, env=self.environment("command"))
        self.assert_was_run_by("command")
        return done


def witnessed(tree, scratch):
    (scratch / "sitecustomize.py").write_text(WITNESS)
    return Code(tree, scratch)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    if not release.is_in_history(3):
        pytest.skip(f"the git history lacks release 3's commit {release.COMMITS[3]}; fetch the whole history")
    tree = release.unpacked(tmp_path_factory.mktemp("unpacked"), 3)
    assert not tree.is_relative_to(ROOT), "the witness could not tell the two trees apart"
    return witnessed(tree, tmp_path_factory.mktemp("old"))


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return witnessed(ROOT, tmp_path_factory.mktemp("new"))


@pytest.fixture(params=["old coordinator", "new coordinator"])
def mixed(request, old, new):
    """Gives each party its code. The owners alternate, and each has the other code under the other coordinator."""
    first, second = (old, new) if request.param == "old coordinator" else (new, old)

    def codes_for(owners):
        return {party: second if place % 2 else first for place, party in enumerate([COORDINATOR, *owners])}

    return codes_for


def arguments_of(party, verb):
    """A plain run has a command for each role. `serve` and `settle` take the role as a flag."""
    if party == COORDINATOR:
        return ["coordinator", "--json"] if verb == "run" else [verb, "--coordinator", "--json"]
    return ["agent" if verb == "run" else verb, f"--id={party}"]


def together(codes, verb, system, *flags):
    """Runs each party as a process of its own, under its code, and returns the coordinator's JSON. All must succeed."""
    with ExitStack() as stack:
        processes = {}
        for party, code in codes.items():
            command = started(*arguments_of(party, verb), system, *flags, env=code.environment(party))
            processes[party] = stack.enter_context(command)
        endings = {party: finished(process) for party, process in processes.items()}
    assert {party: done.err for party, done in endings.items() if done.status != 0} == {}
    for party, code in codes.items():
        code.assert_was_run_by(party)
    return endings[COORDINATOR].json


def write_meter_as_planned(system, name):
    rows = ["start,end,import (kWh),export (kWh)"]
    for hour, plan in enumerate(plans_of(system, name), 15):
        export = round(1000 * plan["net"][0], 3)
        rows.append(f"2026-03-24T{hour}:00Z,2026-03-24T{hour + 1}:00Z,{max(0, -export)},{max(0, export)}")
    (system / "agents" / name / "metered.csv").write_text("\n".join(rows))


def test_old_and_new_owners_agree_in_each_slot_and_settle_together(mixed, old, new, tmp_path):
    system = tmp_path / "street"
    old.cli("init", system, "--example=street", f"--agents={len(HOMES)}", "--horizon=4", "--privacy=exact")
    codes = mixed(STREET)

    together(codes, "serve", system, "--fast", *SPAN)
    prices = [plan["price"] for plan in plans_of(system, "mains")]
    for name in STREET:
        assert statuses_of(system, name) == ["agreed"] * SLOTS
        assert [plan["price"] for plan in plans_of(system, name)] == prices
    verified = new.cli("verify", system, "--json").json
    assert (verified["verified"], verified["agreed"], verified["balanced"]) == (True, SLOTS, SLOTS)

    for name in HOMES:
        write_meter_as_planned(system, name)
    assert together(codes, "settle", system, *SPAN)["status"] == "settled"
    cents = {name: round(100 * statement["payment"]) for name, statement in statements(system).items()}
    assert list(cents) == HOMES
    assert all(cents.values())
    assert sum(cents.values()) == 0


@pytest.mark.parametrize(("privacy", "rule"), [("paper", "diff-dmac"), ("exact", "totals")])
def test_old_and_new_owners_finish_a_plain_run(privacy, rule, mixed, old, new, tmp_path):
    system = tmp_path / "grid"
    old.cli("init", system, f"--agents={len(MICROGRIDS)}", f"--privacy={privacy}")
    summary = together(mixed(MICROGRIDS), "run", system, f"--rule={rule}", "--noise-seed=1")
    assert (summary["status"], summary["rule"]) == ("converged", rule)
    assert new.cli("verify", system, "--json").json["verified"]


def digests_under(code):
    command = [sys.executable, "-P", DATA / "seeded_digests.py"]
    printed = subprocess.check_output(command, env=code.environment("digests"), timeout=DEADLINE)
    code.assert_was_run_by("digests")
    return json.loads(printed)


def test_seeded_simulations_give_release_3s_bits(old, new):
    expected = digests_under(old)
    assert len({case["price"] for case in expected.values()}) == len(expected), "two cases play the same thing"
    assert digests_under(new) == expected
