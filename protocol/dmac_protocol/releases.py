"""Telling a party on another release from one with another network file.

A fingerprint is the file's digest with the release folded into its last byte. Release 1 folded in nothing, so every
release can read every other's, and none takes another's for its own.
"""

RELEASE = 3
"""Rises whenever the same network file would make agents send or derive other values."""


def stamped(digest: bytes, release: int = RELEASE) -> bytes:
    """Stamping twice gives the digest back."""
    return digest[:-1] + bytes([digest[-1] ^ (release - 1)])


def other_release(own: bytes, other: bytes) -> int | None:
    """The release that made the other fingerprint, if that is all in which the two differ."""
    return (stamped(own)[-1] ^ other[-1]) + 1 if own != other and own[:-1] == other[:-1] else None


def difference(own: bytes, other: bytes) -> str:
    """What a party with the other fingerprint does, and the cure."""
    if release := other_release(own, other):
        return f"runs release {release} of diff-dmac, and this is release {RELEASE}; install the same one everywhere"
    return "holds a different network.toml, or was given other options; give all the same"
