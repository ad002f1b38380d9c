"""The audit, through the command line."""

from support import cli


def test_audit_catches_masks_that_are_far_too_small_and_says_so(small):
    assert cli("audit", small, "--privacy=exact", "--noise-factor=0.01", "--json", status=10).json["violated"]
    assert "not refuted" in cli("audit", small, "--privacy=exact").out
