"""The ports that a new system gets."""

import pytest

from dmac import DmacError
from dmac.systems.build import free_addresses


def test_ports_come_from_the_range_that_is_set(monkeypatch):
    monkeypatch.setenv("DMAC_PORTS", "9100-9140")
    assert {int(each.split(":")[1]) for each in free_addresses(3)} <= set(range(9100, 9141))
    monkeypatch.setenv("DMAC_PORTS", "9140-9100")
    with pytest.raises(DmacError, match="DMAC_PORTS: this is no range"):
        free_addresses(3)
