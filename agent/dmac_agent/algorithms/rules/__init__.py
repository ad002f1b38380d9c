"""The update rules. Each module here but `base` is one rule, and needs no entry anywhere else."""

import importlib
import pkgutil

from dmac_agent.algorithms.rules.base import Rule

RULES: dict[str, type[Rule]] = {
    each.name: each
    for module in pkgutil.iter_modules(__path__)
    for each in vars(importlib.import_module(f"{__name__}.{module.name}")).values()
    if isinstance(each, type) and issubclass(each, Rule) and "name" in vars(each)
}
OWN_RULES: dict[str, type[Rule]] = {}
"""Those that the user of this process has named. No file and no message adds to them."""
