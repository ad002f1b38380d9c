"""Telling a flood of messages from a party's own use of memory."""

import os
import sys

_FLOOD_BYTES = 48 * 2**20


class FloodGuard:
    """Notices memory that grows inside libzmq, which buffers an endless multipart message without limit."""

    def __init__(self, honest_bytes: int = 0) -> None:
        self._room = _FLOOD_BYTES + honest_bytes
        self.limit = _resident_bytes() + self._room

    def tripped(self) -> bool:
        return _resident_bytes() > self.limit

    def release(self) -> None:
        """Call once the flooded socket is closed: glibc keeps freed memory until it is asked for it."""
        import ctypes

        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)
        else:
            self.limit = _resident_bytes() + self._room


def _resident_bytes() -> int:
    import resource

    try:
        statm = os.open("/proc/self/statm", os.O_RDONLY)
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    pages = int(os.read(statm, 100).split()[1])
    os.close(statm)
    return pages * resource.getpagesize()
