"""Progress on stderr: one line that is rewritten on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import TypeVar

T = TypeVar("T")


class ProgressLine:
    def __init__(self, after: float = 0.2) -> None:
        self._live = sys.stderr.isatty()
        self._due = time.monotonic() + after
        self._shown = ""

    def show(self, text: str) -> None:
        now = time.monotonic()
        if now < self._due or text == self._shown:
            return
        self._due = now + (0.1 if self._live else 2.0)
        self._shown = text
        width = shutil.get_terminal_size().columns - 1
        print(f"\r\x1b[K{text[:width]}\r" if self._live else f"{text}\n", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._live and self._shown:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def counted(items: Sequence[T], doing: str) -> Iterator[T]:
    """The items, with progress shown if they take long."""
    with closing(ProgressLine(after=1.0)) as progress:
        for number, item in enumerate(items, 1):
            progress.show(f"{doing} {number:,} of {len(items):,}")
            yield item
