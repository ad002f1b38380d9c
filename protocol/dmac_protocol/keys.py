"""Curve25519 keys, held as 64 hexadecimal digits."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import zmq
from msgspec import Meta
from zmq.utils import z85

from dmac_protocol.errors import DmacError
from dmac_protocol.files import keep_copy, write_durably, write_new
from dmac_protocol.layout import KEY_FILE, OLD_KEY_FILE
from dmac_protocol.schema import FORMAT, Format, Table, read_toml

HexKey = Annotated[str, Meta(pattern=r"\A[0-9a-fA-F]{64}\Z", description="64 hex digits, from `dmac keygen`")]


class _KeyFile(Table, frozen=True):
    format: Format
    secret_key: HexKey


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def from_secret(cls, secret: bytes) -> "KeyPair":
        return cls(z85.decode(zmq.curve_public(z85.encode(secret))), secret)


def create_key(folder: Path, replacing: bool = False) -> str:
    """Write a new secret key that only its owner can read, and return the public key."""
    pair = KeyPair.from_secret(os.urandom(32))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    text = f'# Never share this file.\nformat = {FORMAT}\nsecret_key = "{pair.secret.hex()}"\n'
    write = write_durably if replacing else write_new
    write(folder / KEY_FILE, text.encode())
    return pair.public.hex()


def renew_key(folder: Path, listed: str | None) -> str:
    """Replace the secret key, and return the new public key.

    The key that network.toml has `listed` is kept aside, and serves for as long as it is listed.
    """
    if listed is None or load_key(folder).public == bytes.fromhex(listed):
        keep_copy(folder / KEY_FILE)
    return create_key(folder, replacing=True)


def _read_key(path: Path) -> KeyPair:
    pair = KeyPair.from_secret(bytes.fromhex(read_toml(path, _KeyFile).secret_key))
    if os.name != "nt" and path.stat().st_mode & 0o077:  # Windows reports no such modes.
        raise DmacError(f"{path}: other users can open this secret key; run chmod 600 on it")
    return pair


def load_key(folder: Path, expected_public: str | None = None) -> KeyPair:
    """The folder's key, or the one kept aside if that is the one with the expected public key."""
    path = folder / KEY_FILE
    if not path.exists():
        raise DmacError(f"{path}: no such file; restore it, or make a key with `dmac keygen` and send the new card")
    for each in filter(Path.exists, (path, folder / OLD_KEY_FILE)):
        pair = _read_key(each)
        if expected_public is None or pair.public == bytes.fromhex(expected_public):
            return pair
    raise DmacError(
        f"{path}: this key does not match its public_key in network.toml; "
        "restore the key, or send the operator your card again"
    )
