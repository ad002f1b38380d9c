"""Where things live in a system's folder."""

import os
import re
import unicodedata
from pathlib import Path

from dmac_protocol.errors import DmacError
from dmac_protocol.size_limits import MAX_ID_LENGTH

NETWORK_FILE = "network.toml"
AGENT_FILE = "agent.toml"
PROFILES_FILE = "profiles.csv"
MEASURED_FILE = "measured.csv"
METERED_FILE = "metered.csv"
KEY_FILE = "secret.key"
OLD_KEY_FILE = "secret.key.old"


def folder_name(agent_id: str) -> str:
    """An id as a single harmless path component: all but letters, digits, `_` and `-` is %-encoded."""
    return re.sub(r"[^\w-]|^-", lambda odd: "".join(f"%{byte:02X}" for byte in odd[0].encode()), agent_id)


def check_id(agent_id: str, place: str) -> None:
    is_plain = agent_id.isprintable() and unicodedata.is_normalized("NFC", agent_id) and agent_id == agent_id.strip()
    is_usable = is_plain and 0 < len(agent_id) <= MAX_ID_LENGTH and len(folder_name(agent_id).encode()) < 241
    if not is_usable:
        raise DmacError(
            f"{place}: the id {agent_id[:80]!r} is not usable; "
            f"use 1 to {MAX_ID_LENGTH} printable characters, with no space at either end"
        )


def agent_folder(system: Path, agent_id: str) -> Path:
    return system / "agents" / os.fsdecode(folder_name(agent_id).encode())  # UTF-8 on disk, whatever the locale.


def coordinator_folder(system: Path) -> Path:
    return system / "coordinator"
