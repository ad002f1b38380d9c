"""A CURVE client by hand (ZeroMQ RFCs 23 and 26), to send what libzmq will not: a message that never ends."""

import os
import socket

from nacl.public import Box, PrivateKey, PublicKey

from dmac_protocol.addresses import split_address

MORE, LONG, COMMAND = 1, 2, 4


class CurveStream:
    def __init__(self, party, key):
        self._socket = socket.create_connection(split_address(party.address), 10)
        self._reader, self._count = self._socket.makefile("rb"), 0
        self._server, self._key = PublicKey(bytes.fromhex(party.public_key)), key

    def __enter__(self):
        self._socket.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"CURVE".ljust(52, b"\0"))
        self._read(64)
        fleeting = PrivateKey.generate()
        first, public = Box(fleeting, self._server), bytes(fleeting.public_key)
        hello = b"\x05HELLO\x01\x00" + bytes(72) + public + self._seal(first, b"HELLO---", bytes(64))
        self._socket.sendall(self._frame(COMMAND, hello))
        welcome = self._read(self._read(2)[1])
        opened = first.decrypt(welcome[24:], b"WELCOME-" + welcome[8:24])
        other, nonce = PublicKey(opened[:32]), os.urandom(16)
        self._box = Box(fleeting, other)
        vouch = Box(PrivateKey(self._key.secret), other).encrypt(public + bytes(self._server), b"VOUCH---" + nonce)
        body = self._key.public + nonce + vouch.ciphertext + b"\x0bSocket-Type\0\0\0\x04PUSH"
        self._socket.sendall(
            self._frame(COMMAND, b"\x08INITIATE" + opened[32:] + self._seal(self._box, b"INITIATE", body))
        )
        self._read(self._read(2)[1])
        return self

    def __exit__(self, *_):
        self._reader.close()
        self._socket.close()

    def _read(self, size):
        if len(data := self._reader.read(size)) < size:
            raise ConnectionError
        return data

    def _seal(self, box, label, plain):
        self._count += 1
        nonce = self._count.to_bytes(8)
        return nonce + box.encrypt(plain, b"CurveZMQ" + label + nonce).ciphertext

    @staticmethod
    def _frame(flags, body):
        return bytes([flags | LONG]) + len(body).to_bytes(8) + body

    def send_parts(self, part, count):
        sealed = (self._seal(self._box, b"MESSAGEC", bytes([MORE]) + part) for _ in range(count))
        self._socket.sendall(b"".join(self._frame(0, b"\x07MESSAGE" + each) for each in sealed))
