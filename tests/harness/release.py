"""An earlier release's code, from this repository's history. It runs with the libraries of this environment."""

import subprocess
import sys
from pathlib import Path

COMMITS = {1: "86cf3c7", 2: "d89957c", 3: "bae055f"}
_REPOSITORY = Path(__file__).parents[2]
_ROOTS = ("", "agent", "coordinator", "protocol", "topologies")


def is_in_history(number: int) -> bool:
    """A shallow clone or a source archive lacks the release's commit."""
    if not (_REPOSITORY / ".git").exists():
        return False
    command = ["git", "rev-parse", "--verify", "--quiet", f"{COMMITS[number]}^{{commit}}"]
    found = subprocess.run(command, cwd=_REPOSITORY, stdout=subprocess.DEVNULL)
    if found.returncode > 1:  # 1 means no such commit. Any other fault of git must not pass for that.
        found.check_returncode()
    return found.returncode == 0


def unpacked(scratch: Path, number: int) -> Path:
    """The release's tree, which is unpacked into `scratch` on the first call."""
    tree = scratch / f"release-{number}"
    if not tree.exists():
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", COMMITS[number]], cwd=_REPOSITORY)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def python_path(tree: Path) -> str:
    """The PYTHONPATH under which this tree's packages are found before the installed ones."""
    return ":".join(str(tree / root) for root in _ROOTS)


def earlier_release(scratch: Path, number: int) -> list[str]:
    """The release's `dmac` command."""
    return ["env", f"PYTHONPATH={python_path(unpacked(scratch, number))}", sys.executable, "-P", "-m", "dmac"]
