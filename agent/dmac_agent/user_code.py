"""Python files that an owner names. Their exceptions are told by type and line, since the text may be private."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any

from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes


@contextmanager
def guarded(path: Path, action: str, cure: str) -> Iterator[None]:
    """Wraps any call into the file, and turns what it raises into a `DmacError`.

    What it prints goes to stderr, since stdout may be promised to JSON.
    """
    try:
        with redirect_stdout(sys.stderr):
            yield
    except DmacError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = error.lineno if isinstance(error, SyntaxError) else next(reversed(lines), None)
        where = f" at line {line}" if line else ""
        raise DmacError(f"{action} raised {type(error).__name__}{where}; {cure}") from None


def member_of(path: Path, name: str, place: str) -> Any:
    """What the file at `path` defines under this name. `place` begins any error's message."""
    with guarded(path, f"{place}: loading {path.name}:{name}", "mend the file"):
        return getattr(_executed(path, read_bytes(path)), name)


@lru_cache(maxsize=256)
def _executed(path: Path, source: bytes) -> types.ModuleType:
    """The file as a module. It runs once, however often it is named."""
    module = sys.modules["owner_code"] = types.ModuleType("owner_code")  # A dataclass looks its module up.
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), module.__dict__)
    return module
