"""The audit, through the command line."""

import pytest

from support import cli


def test_audit_catches_masks_that_are_far_too_small_and_says_so(small):
    gossip = "--privacy=exact", "--rule=relaxed-admm"
    assert cli("audit", small, *gossip, "--noise-factor=0.01", "--json", status=10).json["violated"]
    lines = cli("audit", small, *gossip).out.splitlines()
    assert lines[1] == "mg02 alone: 4 of 4 by name. That beats a blind guess."
    assert any("not refuted" in line for line in lines)


@pytest.mark.slow
def test_audit_of_the_default_system_exposes_everyone_to_one_participant(tmp_path):
    cli("init", tmp_path / "grid")
    found = cli("audit", tmp_path / "grid", "--privacy=shared", "--rule=relaxed-admm", "--json").json
    assert found["curves"]["one"]["by_name"] == found["curves"]["together"]["others"] == 13
    assert sum("mg02" in watchers for watchers in found["exposed"].values()) == 13
    assert max(each["plain"] for each in found["c2_recovery"]["agents"].values()) < 1e-4


def test_audit_under_totals_catches_small_offsets_and_names_no_one(small):
    found = cli("audit", small, "--privacy=shared", "--noise-factor=0.25", "--json", status=10).json
    assert found["curves"]["rule"] == "totals"
    assert found["exposed"] == found["overheard"] == {}
    assert found["c2_recovery"]["plain"] > 0.01
