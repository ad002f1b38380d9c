"""Importing this lets a script import `harness`, the package in tests/ that scripts share with the tests."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
