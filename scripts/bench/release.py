"""Release 1's command, from this repository's history."""

import subprocess
import sys
from pathlib import Path

COMMIT = "86cf3c7"
_ROOTS = ("", "agent", "coordinator", "protocol", "topologies")


def first_release(scratch: Path) -> list[str]:
    tree = scratch / "release-1"
    if not tree.exists():
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    path = ":".join(str(tree / root) for root in _ROOTS)
    return ["env", f"PYTHONPATH={path}", sys.executable, "-P", "-m", "dmac"]
