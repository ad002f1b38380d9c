import math

import msgpack
from hypothesis import given
from hypothesis import strategies as st

from dmac_protocol.messages import Round, decode_ack, decode_peer, decode_report, encode
from support import round_message

ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=13)
    | st.binary(max_size=17),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
)


def test_the_wire_is_plain_msgpack():
    message = Round(1, "ab", 7, (0, 0, 0, 0), [1e6], [1e6])
    assert msgpack.unpackb(encode(message)) == round_message("ab", 7)
    assert decode_peer(msgpack.packb(round_message("ab", 7))) == message


@given(st.binary(max_size=80), st.integers(0, 60))
def test_no_bytes_make_a_decoder_raise(junk, keep):
    data = msgpack.packb(round_message("ab", 7))[:keep] + junk
    assert decode_report(data) is decode_ack(data) is None
    message = decode_peer(data)
    assert message is None or decode_peer(encode(message)) == message


@given(st.integers(0, 7), ANYTHING | st.lists(st.floats(), max_size=2))
def test_whatever_is_decoded_is_well_formed_and_finite(place, value):
    fields = round_message("ab", 7)
    fields[place : place + 1] = [value]
    message = decode_peer(msgpack.packb(fields))
    if message is not None:
        assert (type(message.run), type(message.round), message.version) == (str, int, 1)
        assert message.round >= 0
        assert all(map(math.isfinite, message.price + message.mismatch))
