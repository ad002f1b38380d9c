"""Makes a community with made-up meter files, settles it, and compares that with a central calculation.

python scripts/settlement_month.py FOLDER [MEMBERS [SLOTS]]
"""

import subprocess
import sys
import time
from pathlib import Path

import find_harness  # noqa: F401
from dmac.operation.launch import dmac_command
from dmac_protocol.slots import label_of
from harness.settlement_month import START, central, community, statements


def main(system, members=54, slots=2976):
    meters = community(system, members, slots)
    began = time.monotonic()
    terms = f"--start={label_of(START)}", f"--slots={slots}", "--price=170", "--fee=20"
    subprocess.run(dmac_command("settle", str(system), *terms), check=True)
    seconds = time.monotonic() - began
    found = statements(system)
    right = central(meters, 170)
    for key in ("earnings", "payment"):
        worst = max(abs(found[name][key] - earnings) for name, (_, _, earnings) in right.items())
        print(f"{key}: off by at most {worst:.2g}, and sum to {sum(each[key] for each in found.values()):.2g}")
    print(f"{seconds:.1f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
