"""`dmac settle`, as real processes beside a central calculation."""

import base64
import csv
import json
import os
from contextlib import ExitStack

import numpy as np
import pytest

from dmac_agent.privacy.masked_sum import Layout
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of
from harness.settlement_month import QUARTER, START, central, community, statements, write_meter
from support import cli, edit, finished, running, started

SLOTS = 24
SPAN = f"--start={label_of(START)}", f"--slots={SLOTS}"
PRICED = (*SPAN, "--price=170", "--fee=20")
LOG_SENT = """
import base64, os
from dmac_agent.transport.exchange import Exchange
def send(self, message, places, real=Exchange.send):
    with open(os.path.join({folder!r}, "sent"), "a") as file:
        file.write(f"{{self._name}} {{base64.b64encode(message.value).decode()}}\\n" * bool(places))
    real(self, message, places)
Exchange.send = send
"""


@pytest.fixture
def town(tmp_path):
    return tmp_path / "s", community(tmp_path / "s", 4, SLOTS)


def allow_sums(system, names):
    for name in names:
        edit(system / "agents" / name / "agent.toml", "format = 1", "format = 1\noperator_sees_sums = true")


def test_statements_equal_a_central_calculation_and_no_message_holds_a_reading(town, tmp_path):
    system, meters = town
    allow_sums(system, meters)
    done = cli("settle", system, *PRICED, "--json", env=running(tmp_path, LOG_SENT.format(folder=str(tmp_path))))
    assert done.json["sums"] is None  # The mains has not allowed it.
    found = statements(system)
    assert found.keys() == meters.keys()
    for name, (taken, given, earnings) in central(meters, 170).items():
        own, saving = found[name], earnings + 300 * taken - 70 * given
        assert [own[key] for key in ("shared_import", "shared_export", "earnings", "saving")] == pytest.approx(
            [taken, given, earnings, saving]
        )
        assert (own["residual_import"], own["fees"]) == (
            pytest.approx(meters[name][0].sum() / 1000 - taken),
            round(20 * taken, 2),
        )
        assert abs(own["payment"] - earnings) < 0.01
    assert sum(round(100 * own["payment"]) for own in found.values()) == 0
    table, page = (next((system / "agents/m01/statements").glob(f"*.{kind}")).read_text() for kind in ("csv", "html"))
    assert sum(float(row["earnings ($)"]) for row in csv.DictReader(table.splitlines())) == pytest.approx(
        found["m01"]["earnings"]
    )
    assert f"{-found['m01']['payment']:.2f} $" in page

    layout, sent = Layout(5, 2 * SLOTS, 0), [line.split() for line in (tmp_path / "sent").read_text().splitlines()]
    values = {base64.b64decode(text) for _, text in sent if len(base64.b64decode(text)) == layout.size}
    (total,) = filter(None, map(layout.unpack, values))
    assert total == (1e6 * sum(meters.values())).round().ravel().tolist()
    masked = np.frombuffer(b"".join(each for each in values if not layout.unpack(each)), np.uint8)
    assert len(masked) == 4 * layout.size
    assert np.bincount(masked).max() < 3 * len(masked) / 256  # A plain reading is mostly one byte, over and over.


def test_a_correction_is_settled_only_if_all_consent_and_never_among_other_owners(town):
    system, meters = town
    cli("settle", system, *PRICED)
    cli("settle", system, *SPAN, "--price=100")  # The same totals show nothing new.
    before = statements(system)
    assert len(list(system.glob("agents/m01/statements/*.old"))) == 3
    write_meter(system, "m01", *(1e9 * meters["m01"]))
    assert "is far beyond the bounds" in cli("settle", system, *PRICED, status=2).err
    meters["m01"][0, 5] += 2
    write_meter(system, "m01", *meters["m01"])
    assert "every owner adds --again" in cli("settle", system, *PRICED, status=7).err
    assert statements(system) == before
    cli("settle", system, *PRICED, "--again")
    assert statements(system)["m02"]["earnings"] == pytest.approx(central(meters, 170)["m02"][2])
    assert statements(system)["m02"]["is_correction"]
    cli("network", "remove", system, "m03")
    assert "two rosters would show a meter" in cli("settle", system, *PRICED, "--again", status=7).err


def test_no_statement_is_lost_and_one_that_overlaps_another_says_so(town):
    system, meters = town
    for price in (100, 110, 120):
        assert "Warning" not in cli("settle", system, *SPAN, f"--price={price}").err
    kept = [json.loads(path.read_text()) for path in sorted(system.glob("agents/m01/statements/*.json*"))]
    assert [each["earnings"] for each in kept] == pytest.approx([central(meters, x)["m01"][2] for x in (120, 100, 110)])
    done = cli("settle", system, SPAN[0], "--slots=2", "--price=15")
    assert f"m01: Warning: some of these slots are also on 20260101T000000Z-{SLOTS};" in done.err
    assert "at 15 $/MWh" in done.out


def test_a_meter_that_is_far_above_the_networks_bounds_draws_a_warning(town):
    system, meters = town
    write_meter(system, "m01", *(3000 * meters["m01"]))
    assert "m01: Warning: metered.csv has a reading far above" in cli("settle", system, *PRICED).err


def separately(system, flags):
    with ExitStack() as stack:
        parties = {
            name: stack.enter_context(
                started("settle", system, f"--id={name}" if name else "--coordinator", "--json", *own)
            )
            for name, own in flags.items()
        }
        return {name: finished(process) for name, process in parties.items()}


def test_on_separate_machines_a_gap_is_named_to_its_owner_alone_and_the_operator_gets_only_sums(town):
    system, meters = town
    flags, path = dict.fromkeys(["", *meters, "mains"], PRICED), system / "agents/m02/metered.csv"
    whole = path.read_text()
    path.write_text("\n".join(line for line in whole.splitlines() if not line.startswith("2026-01-01T01:15")))
    done = separately(system, flags)
    assert "m02/metered.csv: there is no import for 2026-01-01T01:15:00Z" in done.pop("m02").err
    for each in done.values():
        assert (each.status > 0, "m02 stopped" in each.err, "01:15" in each.out + each.err) == (True, True, False)
    assert list(system.glob("agents/*/settled/*")) == []

    path.write_text(whole)
    allow_sums(system, [*meters, "mains"])
    done, joint = separately(system, flags), sum(meters.values()) / 1000
    shared = joint.min(axis=0).sum()
    assert done[""].json["sums"] == pytest.approx(
        {"imported": joint[0].sum(), "exported": joint[1].sum(), "shared": shared, "fees": 20 * shared}
    )
    assert done["m01"].json["earnings"] == pytest.approx(central(meters, 170)["m01"][2])


@pytest.mark.slow
def test_one_owners_consent_or_terms_stop_all(town):
    system, meters = town
    flags = dict.fromkeys([*meters, "mains"], (*PRICED, "--again", "--patience=3"))
    done = separately(system, flags | {"m03": (*SPAN, "--price=171", "--patience=3")})
    assert {each.status for each in done.values()} <= {5, 9}
    assert "--price" in done["m03"].err
    cli("settle", system, *PRICED)
    write_meter(system, "m01", *(2 * meters["m01"]))
    assert {each.status for each in separately(system, flags | {"m03": PRICED}).values()} == {7}


def test_the_default_price_is_each_slots_agreed_one_even_for_an_owner_who_missed_it(town):
    system, meters = town
    prices = "".join(f"{label_of(START + QUARTER * slot)},{100 + slot}\n" for slot in range(5))
    (system / "agents/mains/profiles.csv").write_text(f"time,buy of grid #1\n{prices}")
    cli("network", "set", system, "--price-min=0")
    cli("serve", system, SPAN[0], "--slots=4", "--fast", "--keep=2")
    (system / "agents/m01/trades.jsonl").unlink()
    assert "no owner has a price for 2026-01-01T01:00:00Z" in cli("settle", system, *SPAN, status=2).err
    cli("settle", system, SPAN[0], "--slots=4")
    right = central({name: own[:, :4] for name, own in meters.items()}, 100 + np.arange(4))
    assert {name: own["earnings"] for name, own in statements(system).items()} == pytest.approx(
        {name: x[2] for name, x in right.items()}
    )
    (system / "agents/m01/trades.jsonl").write_text(f'[{START},"agreed",true,-400.0,0.0,null,null]')
    assert (
        "agreed prices differ, first for 2026-01-01T00:00" in cli("settle", system, SPAN[0], "--slots=1", status=2).err
    )


LIAR = """
from dmac_agent.settlement.totals import MaskedTotals
def of(self, numbers, real=MaskedTotals.of):
    if self._near.member.id == "m00":
        {lie}
    return real(self, numbers)
MaskedTotals.of = of
"""
ERASES_VETOES = """
from dmac_agent.privacy.masked_sum import Layout
layout = Layout(5, 3, 0)
def add(self, own, below, real=Layout.add):
    total = real(self, own, below)
    return layout.as_bytes(5 * layout.pack([0] * 3)) if self.size == layout.size and self.unpack(total) else total
Layout.add = add
"""


@pytest.mark.slow
def test_a_root_that_erases_the_vetoes_gets_no_corrected_reading(town, tmp_path):
    system, meters = town
    cli("settle", system, *PRICED)
    write_meter(system, "m01", *(2 * meters["m01"]))
    assert (
        "a total cannot be true" in cli("settle", system, *PRICED, status=11, env=running(tmp_path, ERASES_VETOES)).err
    )
    assert len(list(system.glob("agents/m01/settled/*"))) == 1


@pytest.mark.slow
def test_false_totals_of_readings_make_no_owner_fail_by_its_own_reading(town, tmp_path):
    """One that did would be named, and a search over the lie would read its meter."""
    system, meters = town
    imports = round(1e6 * sum(meters.values())[0, 0])
    lie = f"numbers[0] -= {imports} * (len(numbers) == {2 * SLOTS})"
    cli("settle", system, *PRICED, env=running(tmp_path, LIAR.format(lie=lie)))
    lie = f"if len(numbers) == {2 * SLOTS}: numbers[0] -= {imports - 1}; numbers[{SLOTS}] -= 10**33"
    done = cli("settle", system, *PRICED, status=11, env=running(tmp_path, LIAR.format(lie=lie)))
    assert "a total cannot be true" in done.err and "stopped" not in done.err


@pytest.mark.slow
def test_a_liar_cannot_make_several_holders_of_a_connection_count_zero(town, tmp_path):
    system, meters = town
    for name in ("m01", "m02"):
        path = system / "agents" / name / "agent.toml"
        path.write_text(f"{path.read_text()}\n[[grid]]\nbuy = 300.0\nimport_max = 1.0\n")
    write_meter(system, "mains", *(0 * meters["m01"]))
    cli("settle", system, *PRICED, env=running(tmp_path, LIAR.format(lie="numbers[0] -= 2 * (not self._sent)")))
    assert statements(system).keys() == {*meters, "mains"}


STAMPS_AS_VERSION_4 = """
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.versions import stamped
Terms.fingerprint = lambda self, network, real=Terms.fingerprint: stamped(stamped(real(self, network), 3), 4)
"""


@pytest.mark.slow
def test_an_owner_on_a_later_protocol_is_named_with_its_version(tmp_path):
    community(tmp_path / "s", 3, SLOTS)
    later = running(tmp_path, STAMPS_AS_VERSION_4)
    parties = ["--coordinator", *(f"--id={name}" for name in load_network(tmp_path / "s").ids)]
    with ExitStack() as stack:
        command = "settle", tmp_path / "s", *PRICED, "--patience=10"
        processes = {
            party: stack.enter_context(started(*command, party, env=later if party == "--id=m01" else os.environ))
            for party in parties
        }
        said = {party: finished(process).err for party, process in processes.items()}
    assert "m01 speaks version 4 of the protocol" in said["--coordinator"]
    assert "m01 speaks version 4 of the protocol" in said["--id=m00"]


def test_too_few_members_are_refused(tmp_path):
    community(tmp_path / "s", 2, SLOTS)
    assert "among 2 member(s), the totals would show a meter" in cli("settle", tmp_path / "s", *PRICED, status=7).err
