"""An earlier release's command, from this repository's history."""

import subprocess
import sys
from pathlib import Path

COMMITS = {1: "86cf3c7", 2: "d89957c"}
_ROOTS = ("", "agent", "coordinator", "protocol", "topologies")


def earlier_release(scratch: Path, number: int) -> list[str]:
    tree = scratch / f"release-{number}"
    if not tree.exists():
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", COMMITS[number]], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    path = ":".join(str(tree / root) for root in _ROOTS)
    return ["env", f"PYTHONPATH={path}", sys.executable, "-P", "-m", "dmac"]
