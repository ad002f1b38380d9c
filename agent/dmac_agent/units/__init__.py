"""The kinds of unit. Each module here is one kind, under its own name, and needs no entry anywhere else."""

import importlib
import pkgutil

from dmac_agent.units.base.unit import Unit

_FIRST = ["generator", "renewable", "grid", "battery", "flexible_load", "block"]
"""Stored results list units in this order. Later kinds follow, by name."""


def _kind(name: str) -> type[Unit]:
    members = vars(importlib.import_module(f"{__name__}.{name}")).values()
    return next(each for each in members if isinstance(each, type) and getattr(each, "kind", None) == name)


_FOUND = sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
KINDS = {name: _kind(name) for name in dict.fromkeys(_FIRST + _FOUND)}
