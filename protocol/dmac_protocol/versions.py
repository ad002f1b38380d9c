"""The protocol's version, and how to tell a party that speaks another one from a party with another network file.

network.toml names the version that all its parties speak, whichever release each of them runs. A fingerprint is that
file's digest with the version folded into its last byte. Version 1 folded in nothing, so every version can read every
other's fingerprint, and none takes another's for its own.
"""

UNNAMED = 3
"""The version of a network file that names none. It is what release 3 speaks."""
NEWEST = 3
"""It rises whenever the same network file would make agents send or derive other values.

Every release speaks all versions from UNNAMED to its own NEWEST.
"""
KNOWN = range(1, NEWEST + 1)
"""Versions 1 and 2 are those of releases 1 and 2. They are recognised, and no longer spoken."""

OTHER_FILE = "holds a different network.toml, or was given other options; give all the same"


def stamped(digest: bytes, version: int) -> bytes:
    """The digest with that version folded in. Stamping twice gives the digest back."""
    return digest[:-1] + bytes([digest[-1] ^ (version - 1)])


def other_version(own: bytes, other: bytes | None) -> str:
    """If two fingerprints differ only in their version: what the other party does, and the cure. Otherwise empty."""
    if other is None or own == other or own[:-1] != other[:-1]:
        return ""
    version = (stamped(own, NEWEST)[-1] ^ other[-1]) + 1
    if version < UNNAMED:
        return f"runs release {version} of diff-dmac, which works with no later one; it must upgrade"
    return (
        f"speaks version {version} of the protocol, and this party version {NEWEST}; upgrade diff-dmac here, and "
        f"accept the network.toml that says protocol = {version}"
    )


def difference(own: bytes, other: bytes) -> str:
    """What a party with the other fingerprint does, and the cure."""
    return other_version(own, other) or OTHER_FILE
