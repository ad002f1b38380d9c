"""Blur that is drawn once for a curve. Its noise follows from a lasting secret and from the number that it hides.

So a number always gets the same noise, which leaves nothing to average, and a changed number gets other noise, since
the same would show by how much it changed.
"""

import hashlib
import os

from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.blur import Draw, hidden_numbers
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes, write_durably

BLUR_KEY_FILE = "blur.key"
_KEY_BYTES = 32


class KeptBlur:
    def __init__(self, owner: Owner) -> None:
        path = owner.folder / BLUR_KEY_FILE
        if not path.exists():
            write_durably(path, os.urandom(_KEY_BYTES))
        if len(secret := read_bytes(path)) != _KEY_BYTES:
            raise DmacError(f"{path}: the file is damaged; restore it, or delete it and pay for a new draw")
        self._secrets = [derive(secret, label) for label in hidden_numbers(owner)]

    @property
    def name(self) -> str:
        """For the ledger, which charges each name once."""
        return hashlib.blake2b(b"".join(self._secrets), digest_size=12).hexdigest()

    def draw(self) -> Draw:
        secrets = iter(self._secrets)
        return lambda scale, grid: NoiseSource(next(secrets)).steps(scale, grid)
