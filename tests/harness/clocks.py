"""A wall clock of its own for each party, which can be stepped while it runs."""

from pathlib import Path

_SITE = """
import os, time
def time_ns(real=time.time_ns):
    return real() + int(os.readlink(os.environ["STEPPED_CLOCK"]))
time.time_ns, time.time = time_ns, lambda: time_ns() / 1e9
"""


class Clocks:
    """A party that is started behind its entry of `prefixes` reads its offset from a symbolic link at each call."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self._folder = folder / "clocks"
        self.offsets = dict.fromkeys(names, 0.0)
        self._folder.mkdir()
        (self._folder / "sitecustomize.py").write_text(_SITE)
        for name in names:
            self.set(name, 0.0)
        self.prefixes = {
            name: ["env", f"PYTHONPATH={self._folder}", f"STEPPED_CLOCK={self._folder / name}"] for name in names
        }

    def set(self, name: str, seconds: float) -> None:
        """Puts this party's clock so many seconds ahead of the true time."""
        self.offsets[name] = seconds
        new = self._folder / "new"
        # The link is replaced in one step, so a party never finds it missing.
        new.symlink_to(str(round(seconds * 1e9)))
        new.replace(self._folder / name)
