"""Cutting a span wherever the members changed."""

import pytest
from msgspec.structs import replace

from dmac.systems.membership import without
from dmac_protocol.memberships import Memberships, note_membership
from dmac_protocol.settlement_terms import Terms
from support import fourteen

FIVE = fourteen(5).network
FOUR = without(FIVE, "mg05")


def parts(folder, start, end, current=FOUR):
    found = Memberships(folder).parts(Terms(start, 1, end - start, None, 0.0), current)
    return [(terms.start, terms.end, len(network.agents)) for terms, network in found]


@pytest.fixture
def folder(tmp_path):
    """Of a party that saw five members from slot 10 to 17, and four from slot 20 on."""
    for slot, network, before in ((10, FIVE, []), (17, FIVE, [10]), (20, FOUR, [17, 10]), (21, FOUR, [20])):
        assert note_membership(tmp_path, slot, network, iter(before)) is None
    return tmp_path


@pytest.mark.parametrize(
    ("span", "right"),
    [
        ((0, 30), [(0, 20, 5), (20, 30, 4)]),
        ((0, 5), [(0, 5, 5)]),
        ((12, 20), [(12, 20, 5)]),
        ((17, 21), [(17, 20, 5), (20, 21, 4)]),
        ((18, 30), [(18, 30, 4)]),
        ((25, 30), [(25, 30, 4)]),
    ],
)
def test_a_span_is_cut_where_this_party_saw_the_members_change(folder, span, right):
    assert parts(folder, *span) == right


def test_with_no_records_of_those_slots_the_current_file_counts(tmp_path):
    assert parts(tmp_path, 0, 30) == [(0, 30, 4)]
    note_membership(tmp_path, 20, FOUR, iter([19]))
    assert parts(tmp_path, 0, 10, FIVE) == [(0, 10, 5)]


def test_a_change_that_keeps_the_members_cuts_nothing_and_its_file_is_kept(folder):
    note_membership(folder, 18, replace(FIVE, essential=["mg01"]), iter([17]))
    assert parts(folder, 0, 30) == [(0, 20, 5), (20, 30, 4)]
    assert Memberships(folder).at(10).network.essential == ["mg01"]


def test_a_damaged_record_is_named_and_stops_no_service(folder):
    (folder / "memberships/20.json").write_text("{")
    assert "20.json: the file is damaged" in note_membership(folder, 22, FOUR, iter([21]))
