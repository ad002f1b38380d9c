"""Rewrites the tables of docs/reference.md from the declarations in the source."""

import find_harness  # noqa: F401
from harness.reference_tables import PAGE, current_text

if __name__ == "__main__":
    PAGE.write_text(current_text(), encoding="utf-8")
