"""Serves members with their own suppliers from forecasts, settles them by meters, and checks each one's saving.

    python scripts/supplier_week.py FOLDER SOURCE [SLOTS]

SOURCE is a system of such members that `dmac init` made with no horizon, and holds what really happens. They may have
roofs and batteries. Each member forecasts its demand and its sun by the day before. Two are away on the third day.
"""

import sys
from pathlib import Path

import find_harness  # noqa: F401
from harness.supplier_week import play

if __name__ == "__main__":
    members = play(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
    members["in all"] = {key: sum(each[key] for each in members.values()) for key in next(iter(members.values()))}
    print(f"{'':10}" + "".join(f"{title:>20}" for title in members["in all"]))
    for name, figures in members.items():
        print(f"{name:10}" + "".join(f"{figure:z20.2f}" for figure in figures.values()))
