"""Reading text as people save it, and writing files so that a crash leaves them whole."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from dmac_protocol.errors import DmacError, cure_for
from dmac_protocol.size_limits import MAX_FILE_BYTES

UNDECODED = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, limit: int | None = MAX_FILE_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise DmacError(f"{path}: this is not a file; give the path of a file")
        if limit and path.stat().st_size > limit:
            raise DmacError(f"{path}: larger than the limit of {limit >> 20} MB; shorten it")
        return path.read_bytes()
    except OSError as error:
        raise DmacError(f"{path}: {error.strerror}; {cure_for(error)}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with UNDECODED for stray bytes. Callers refuse those only where the text matters."""
    data = read_bytes(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or _unmarked_encoding(data), errors="replace")
    except LookupError:
        raise DmacError(f"no encoding is called {encoding!r}; try cp1252 or utf-8") from None
    text = unicodedata.normalize("NFC", text)  # Editors differ in how they store an accented letter.
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked_encoding(data: bytes) -> str:
    """The encoding of text with no byte order mark. Many zero bytes mean UTF-16."""
    head = data[:400]
    if head.count(0) * 4 > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def version_of(path: Path) -> tuple[int, ...] | None:
    """A value that changes when the file does. None where there is no file."""
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def last_time(path: Path, key: bytes) -> float:
    """The latest time under that key in JSON of ours, or 0. Unlike the file's own date, it survives copying."""
    text = read_bytes(path, None) if path.exists() else b""
    return max(map(float, re.findall(rb'"%s": ?(\d+\.?\d*)' % key, text)), default=0.0)


def write_new(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Create a file that must not exist yet, and return once it is on disk, with the folders that may be new too."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    for folder in path.absolute().parents[:3]:
        sync_folder(folder)


def write_durably(path: Path, data: bytes | bytearray, mode: int = 0o600) -> None:
    """Replace a file in one step, and return once it is on disk."""
    draft = path.with_name(path.name + ".tmp")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def link_durably(path: Path, source: Path) -> None:
    """Replace a file by a second name for `source`, or by a copy where the file system has no such names."""
    draft = path.with_name(path.name + ".link")
    draft.unlink(missing_ok=True)
    try:
        draft.hardlink_to(source)
    except OSError:
        write_durably(path, source.read_bytes())
        return
    draft.replace(path)
    sync_folder(path.parent)


def keep_copy(path: Path, mode: int = 0o600) -> None:
    """Copy a file that is about to be rewritten, to its name with .old added."""
    if path.exists():
        write_durably(path.with_name(path.name + ".old"), path.read_bytes(), mode)


def sync_folder(folder: Path) -> None:
    if os.name == "nt":  # Windows cannot open a folder.
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
