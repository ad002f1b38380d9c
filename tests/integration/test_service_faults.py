"""The service with no coordinator, with a wrong clock and with a full disk."""

import json
import signal
import time

import pytest

from dmac_protocol.slots import now, parse_instant
from harness.clocks import Clocks
from harness.cluster import Cluster, wait_until
from serving import in_seconds, sabotaged
from support import plans_of

pytestmark = pytest.mark.slow


def shown(system, name):
    path = system / "agents" / name / "plan.json"
    return json.loads(path.read_text()) if path.exists() else {"slot": "1970-01-01", "present": [], "status": ""}


def await_agreement(system, name, present):
    """On a slot that begins from now on, by the true clock."""
    since = now()

    def is_agreed():
        plan = shown(system, name)
        return since < parse_instant(plan["slot"]) <= now() and (plan["status"], len(plan["present"])) == (
            "agreed",
            present,
        )

    wait_until(is_agreed, 40)
    return shown(system, name)


def records_of(system):
    return {
        each["slot"]: each
        for path in system.glob("coordinator/slots/*.json")
        for each in [json.loads(path.read_text())]
    }


def test_agents_go_on_without_the_coordinator_and_it_catches_up(tmp_path):
    system = in_seconds(tmp_path, 2)
    with Cluster(system, serve=True) as cluster:
        cluster.start()
        await_agreement(system, "mg01", 4)
        cluster.kill("coordinator")
        await_agreement(system, "mg01", 4)
        missed = await_agreement(system, "mg01", 4)
        cluster.kill("mg02")
        wait_until(lambda: shown(system, "mg01")["status"] == "carried")
        cluster.start("mg02")
        await_agreement(system, "mg02", 4)
        assert missed["slot"] not in records_of(system)
        cluster.start("coordinator")
        agreed = {plan["slot"] for plan in plans_of(system, "mg01") if plan["status"] == "agreed"}
        wait_until(lambda: agreed <= records_of(system).keys())
    record = records_of(system)[missed["slot"]]
    assert (record["present"], record["price"]) == (missed["present"], pytest.approx(missed["price"]))


@pytest.mark.parametrize(("name", "seconds"), [("mg01", 86_400), ("mg01", -3600), ("coordinator", 86_400)])
def test_a_clock_that_steps_and_is_corrected_stalls_nothing(tmp_path, name, seconds):
    system, clocks = in_seconds(tmp_path, 2), Clocks(tmp_path, [name])
    with Cluster(system, (), clocks.prefixes, serve=True) as cluster:
        cluster.start()
        await_agreement(system, "mg01", 4)
        clocks.set(name, seconds)
        offset = 1000 * clocks.offsets.get("mg01", 0)
        wait_until(lambda: 0 < now() + offset - parse_instant(shown(system, "mg01")["slot"]) < 2000, 10)
        await_agreement(system, "mg02", 4 if name == "coordinator" else 3)
        clocks.set(name, 0)
        await_agreement(system, "mg01", 4)
        slot = await_agreement(system, "mg01", 4)["slot"]
        wait_until(lambda: slot in records_of(system), 10)


def test_a_slot_that_passed_in_a_suspend_is_neither_planned_nor_billed(tmp_path):
    system = in_seconds(tmp_path, 2)
    with Cluster(system, serve=True) as cluster:
        cluster.start()
        await_agreement(system, "mg01", 4)
        cluster.processes["mg01"].send_signal(signal.SIGSTOP)
        asleep = now()
        time.sleep(6.5)
        awake = now()
        cluster.processes["mg01"].send_signal(signal.SIGCONT)
        await_agreement(system, "mg01", 4)
    spans = [(parse_instant(plan["slot"]), parse_instant(plan["expires"])) for plan in plans_of(system, "mg01")]
    assert not [start for start, end in spans if asleep < start and end < awake]


FULL = """
import errno
def fsync(file, real=os.fsync):
    if os.path.exists({!r}):
        raise OSError(errno.ENOSPC, "No space left on device")
    real(file)
os.fsync = fsync
"""


def test_an_agent_outlives_a_full_disk(tmp_path):
    system = in_seconds(tmp_path, 1.5)
    with Cluster(system, (), sabotaged(tmp_path, FULL.format(str(tmp_path / "full"))), serve=True) as cluster:
        cluster.start()
        await_agreement(system, "mg01", 4)
        (tmp_path / "full").touch()
        wait_until(lambda: "plan.json is not written" in cluster.output("mg01"))
        (tmp_path / "full").unlink()
        await_agreement(system, "mg01", 4)
