"""The paper's experiment: 14 microgrids with random a_i."""

import random
from pathlib import Path

from dmac.systems import build, examples
from dmac.systems.whole_system import WholeSystem
from dmac_protocol.layout import AGENT_FILE, KEY_FILE, NETWORK_FILE, agent_folder, coordinator_folder


def demo_system() -> WholeSystem:
    return build.design(examples.paper(14, random.Random(0)))


def fill_demo_volumes(system: Path, port: int) -> str:
    """Write the demo into Compose's volumes, and return a line that says what was done.

    This is Compose's set-up service. Volumes that are already filled keep their keys and ledgers.
    """
    if (system / NETWORK_FILE).exists():
        return "The volumes already hold the demo."
    whole = demo_system()
    ids = whole.network.ids
    for folder in (coordinator_folder(system), *(agent_folder(system, name) for name in ids)):
        for name in (KEY_FILE, AGENT_FILE):  # Left by a set-up that was cut short.
            (folder / name).unlink(missing_ok=True)
    build.write_system(whole, system, [f"{name}:{port}" for name in ("coordinator", *ids)])
    return f"Made {len(ids)} microgrids with fresh keys. {examples.SOURCE_NOTE}"
