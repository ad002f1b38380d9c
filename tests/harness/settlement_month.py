"""A community with made-up meter files, and its settlement by a central calculation."""

import json

import numpy as np

from dmac.systems import build
from dmac.systems.draft import draft_from
from dmac_protocol.slots import label_of, parse_instant

START = parse_instant("2026-01-01T00:00Z")
QUARTER = 900_000


def community(system, members, slots, **options):
    """Saves so many members and a mains, with meter files. Returns each member's imports and exports, in kWh."""
    rng = np.random.default_rng(0)
    names = [f"m{number:02}" for number in range(members)]
    mains = {"id": "mains", "demand": 0.0, "grid": [{"buy": 300.0, "import_max": 1.0}]}
    agents = [*({"id": name, "demand": 0.001, "buy": 320.0, "sell": 70.0} for name in names), mains]
    whole = build.design(draft_from(agents, "made up", 1, 0.25), privacy="exact")
    build.save(whole.with_options(options), system)

    sun = np.zeros((members, slots))
    sun[::2] = np.sin(np.arange(slots) * np.pi / 48 + 1).clip(0)  # Every other member has a roof.
    net = (rng.gamma(2, 0.1, (members, slots)) - sun * rng.uniform(0, 1.2, (members, slots))).round(3)
    for name, own in zip(names, net, strict=True):
        write_meter(system, name, own.clip(0), (-own).clip(0))
    return dict(zip(names, np.stack([net.clip(0), (-net).clip(0)], axis=1), strict=True))


def write_meter(system, name, imports, exports):
    """Writes a member's metered.csv, in kWh for each quarter hour from START."""
    edges = [label_of(START + QUARTER * slot) for slot in range(len(imports) + 1)]
    rows = (",".join(map(str, row)) for row in zip(edges, edges[1:], imports, exports, strict=False))
    (system / "agents" / name / "metered.csv").write_text("\n".join(["start,end,import (kWh),export (kWh)", *rows]))


def central(meters, price):
    """Each member's shared import and export in MWh, and its earnings."""
    joint = sum(meters.values())
    shares = np.divide(joint.min(axis=0), joint, out=np.zeros_like(joint), where=joint > 0) / 1000
    found = {}
    for name, own in meters.items():
        shared = own * shares
        taken, given = shared.sum(axis=1)
        earnings = ((shared * price).T @ [-1, 1]).sum()
        found[name] = (taken, given, earnings)
    return found


def statements(system):
    """Each member's statement, by its id. Of several, the one whose file name sorts last."""
    return {path.parts[-3]: json.loads(path.read_text()) for path in sorted(system.glob("agents/*/statements/*.json"))}
