"""The protocol's version, and what a party makes of a later release's messages and files."""

import msgpack
import pytest

from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import WIRE, Ended, Outcome, Presence, decode_presence, encode
from dmac_protocol.network import load_network
from dmac_protocol.versions import NEWEST, OTHER_FILE, difference, stamped
from support import edit, fourteen, saved


def test_fields_that_a_later_release_adds_are_ignored():
    presence = Presence(WIRE, bytes(16), False, 0, "ready", None, None, [], Ended(0, Outcome(ExitStatus.CONVERGED)))
    fields = msgpack.unpackb(encode(presence))
    last = next(each for each in fields if isinstance(each, dict))
    last["new"] = last["outcome"]["new"] = [1]
    assert decode_presence(msgpack.packb([*fields, "new", {"newer": 2}])) == presence


def test_a_new_network_file_names_no_version_and_naming_the_usual_one_changes_nothing(tmp_path):
    system = saved(fourteen(3), tmp_path)
    before = load_network(system).fingerprint()
    assert "protocol" not in (system / "network.toml").read_text()
    edit(system / "network.toml", "format = 1", "format = 1\nprotocol = 3")
    assert load_network(system).fingerprint() == before


def test_a_file_for_a_later_protocol_asks_for_an_upgrade_whatever_keys_it_holds(tmp_path):
    system = saved(fourteen(3), tmp_path)
    edit(system / "network.toml", "format = 1", f"format = 1\nunheard_of = true\nprotocol = {NEWEST + 1}")
    with pytest.raises(DmacError, match=f"speaks only up to {NEWEST}; upgrade it"):
        load_network(system)


def test_a_fingerprint_tells_an_earlier_release_a_later_protocol_and_another_file_apart():
    digest = bytes(range(16))
    own = stamped(digest, NEWEST)
    assert "runs release 2" in difference(own, stamped(digest, 2))
    assert f"speaks version {NEWEST + 1} of the protocol" in difference(own, stamped(digest, NEWEST + 1))
    assert difference(own, stamped(digest[::-1], NEWEST)) == OTHER_FILE
