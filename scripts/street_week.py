"""Serves the street example with cars that come late and leave early, and says how the homes fared.

python scripts/street_week.py FOLDER [SLOTS [HOMES [MARGIN]]]

A car leaves up to two hours before its usual time. MARGIN is how many hours earlier its owner then sets `leaves`.
"""

import json
import sys
from pathlib import Path

import find_harness  # noqa: F401
from harness.street_week import play

if __name__ == "__main__":
    print(json.dumps(play(Path(sys.argv[1]), *map(int, sys.argv[2:])), indent=1))
