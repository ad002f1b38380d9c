"""Serves the street behind its one connection, settles it by meters, and checks what the holder is paid.

    python scripts/connection_month.py FOLDER [SLOTS [HOMES]]

By default that is March 2026 in Vienna, in hours. Each home's meter misses its plan by a few hundred watts.
"""

import json
import sys
from pathlib import Path

import find_harness  # noqa: F401
from harness.connection_month import play

if __name__ == "__main__":
    print(json.dumps(play(Path(sys.argv[1]), *map(int, sys.argv[2:])), indent=1))
