"""A user's own gossip rule. It runs only in a process whose user has named it, and gets no privacy claim."""

import hashlib
import sys
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dmac_agent.algorithms.rules import OWN_RULES
from dmac_agent.algorithms.rules.base import GossipRule, State
from dmac_agent.user_code import guarded, member_of
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes
from dmac_protocol.messages import VALUE_LIMIT
from dmac_protocol.network import MODES

_CURE = "update must return a finite price, mismatch and supply, each shaped as before, by arithmetic alone"


class OwnRule(GossipRule):
    """It wraps the user's class, which thus cannot say what it hides."""

    users: ClassVar[type[GossipRule]]
    path: ClassVar[Path]

    def __init__(self) -> None:
        with guarded(self.path, f"{self.path}: making a {self.users.__name__}", "it must take no arguments"):
            self._rule = self.users()

    def update(self, state: State, *rest: Any) -> State:
        with guarded(self.path, f"{self.path}: {self.users.__name__}.update", _CURE):
            pairs = zip(self._rule.update(state, *rest), state, strict=True)
            price, mismatch, supply = (np.asarray(new, float).reshape(np.shape(old)) for new, old in pairs)
            # Neighbours would drop such values and wait. A simulation, with its larger arrays, just stops.
            if price.ndim < 2 and not (np.abs([price, mismatch, supply]) < VALUE_LIMIT).all():
                raise OverflowError
            return (price, mismatch, supply) if price.ndim else (float(price), float(mismatch), float(supply))


def admit_rule(given: str | type) -> str:
    """From `file.py:Class` or the class, the rule's name in this process. That name holds a digest of the file."""
    if isinstance(given, str):
        path = Path(given.rpartition(":")[0]).absolute()
        name = given.rpartition(":")[2]
        if path.suffix != ".py":
            raise DmacError(f"--rule: {given!r} names no Python file; write file.py:Class")
        users = member_of(path, name, "--rule")
    else:
        users = given
        path = Path(getattr(sys.modules.get(given.__module__), "__file__", None) or "rule").absolute()
    if not (isinstance(users, type) and issubclass(users, GossipRule)):
        raise DmacError(f"{path}: the rule must be a subclass of dmac.GossipRule")
    name = f"{users.__name__}:{hashlib.sha256(read_bytes(path) if path.is_file() else b'').hexdigest()[:12]}"
    record = {key: bool(getattr(users, key)) for key in ("needs_strong_convexity", "sends_mismatch")}
    modes = MODES if users.needs_strong_convexity else GossipRule.modes  # Paper mode's noise is made for a fixed α.
    OWN_RULES[name] = type(name, (OwnRule,), record | {"name": name, "users": users, "path": path, "modes": modes})
    return name


def reference_to(name: str) -> str:
    """What another process must be given for that rule."""
    rule = OWN_RULES[name]
    assert issubclass(rule, OwnRule)
    if rule.users.__module__ == "__main__" or "." in rule.users.__qualname__:
        raise DmacError(f"each agent loads {rule.users.__name__} by itself; put it at the top of a file of its own")
    return f"{rule.path}:{rule.users.__name__}"
