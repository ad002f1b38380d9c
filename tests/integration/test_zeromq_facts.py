"""Behaviour of libzmq that the design leans on. If an upgrade changes it, the design needs another look."""

import pytest
import zmq

from dmac_protocol.keys import KeyPair
from dmac_protocol.links.sockets import secure_client

SERVER, CLIENT = KeyPair.from_secret(b"s" * 32), KeyPair.from_secret(b"c" * 32)


@pytest.fixture
def pair():
    """A CURVE receiver with no ZAP handler and a limit of 400 bytes, and a sender that it never heard of."""
    with zmq.Context() as context, context.socket(zmq.PULL) as receiver, context.socket(zmq.PUSH) as sender:
        receiver.curve_secretkey, receiver.curve_server = SERVER.secret, True
        receiver.maxmsgsize, receiver.rcvtimeo, sender.linger = 400, 10_000, 0
        secure_client(sender, CLIENT, SERVER.public.hex())
        sender.connect(f"tcp://127.0.0.1:{receiver.bind_to_random_port('tcp://127.0.0.1')}")
        yield sender, receiver


def test_without_a_zap_handler_any_key_is_admitted(pair):
    sender, receiver = pair
    sender.send(b"hello")
    assert receiver.recv() == b"hello"


def test_the_size_limit_is_for_each_frame_and_not_for_the_message(pair):
    sender, receiver = pair
    sender.send_multipart([b"x" * 300] * 100)
    assert sum(map(len, receiver.recv_multipart())) == 30_000


def test_a_router_drops_what_it_cannot_deliver_without_an_error():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.send_multipart([b"nobody", b"lost"])
        router.router_mandatory = True
        with pytest.raises(zmq.ZMQError):
            router.send_multipart([b"nobody", b"lost"])
