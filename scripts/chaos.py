"""Serves many slots as separate processes, which are killed, paused and restarted at random, and checks the plans."""

import argparse
import json
import tempfile
from pathlib import Path

import find_harness  # noqa: F401
from harness.chaos import chaos, service


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("slots", 1000), ("horizon", 6), ("every", 12), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, help="keep the system here")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        system = service(given.folder or Path(scratch), given.seed, given.slots, given.horizon)
        print(json.dumps(chaos(system, given.slots, given.seed, given.every), indent=1))


if __name__ == "__main__":
    main()
