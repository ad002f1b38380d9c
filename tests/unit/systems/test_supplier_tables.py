"""Tables with own suppliers, a shared connection, and batteries that may not charge from the grid."""

import pytest

from dmac.systems import build
from dmac.systems.settlements import settlement_notes
from dmac_protocol.errors import DmacError
from support import imported

HEADER = (
    "id,kind,demand (kW),buy (EUR/kWh),sell (EUR/kWh),import (kW),peak (EUR/kW),pmax (kW),energy (kWh),grid charging\n"
)
MEMBERS = "".join(f"{name},supplier,1,0.3,0.07,,,,,\n" for name in "abc")
LOADS = "".join(f"{name},load,1,,,,,,,\n" for name in "abc")
MAINS = "mains,grid,,0.3,,30,,,,\n"


def designed(folder, rows, settlement=None, fee=None, **options):
    return build.design(imported(folder, HEADER + rows).settling(settlement, fee), **options)


def test_supplier_rows_choose_that_settlement_and_exact_mode(tmp_path):
    whole = designed(tmp_path, MEMBERS + "d,Lieferant,2,0.25,,11,4,,,\n", fee=60)
    network, (supplier,) = whole.network, whole.owners[3].spec.supplier
    assert (network.settlement, network.fee, network.privacy.mode, network.essential) == ("suppliers", 60, "exact", [])
    assert (supplier.buy, supplier.sell, supplier.import_max, supplier.peak) == (250, 0, 0.011, 4000)
    assert supplier.export_max > 1e6


def test_a_mains_leaves_the_settlement_unset_and_init_names_the_choice(tmp_path):
    whole = designed(tmp_path, LOADS + MAINS)
    (note,) = settlement_notes(whole.network, [owner.spec for owner in whole.owners])
    assert whole.network.settlement is None
    assert "add --settlement connection" in note


@pytest.mark.parametrize(
    ("rows", "given", "said"),
    [
        (MEMBERS + MAINS, {}, "a, b, c has a supplier, and mains a grid connection"),
        (MEMBERS + "d,load,1,,,,,,,\n", {}, "there is no supplier for d"),
        (MEMBERS + "a,supplier,,0.2,,,,,,\n", {}, "agent a: it has several suppliers"),
        (MEMBERS + "a,load,1,0.2,,,,,,\n", {}, "give the tariff once, on the supplier"),
        (MEMBERS + "d,supplier,9,0.3,,5,,,,\n", {}, "its demand passes its supplier's import or export limit"),
        (MEMBERS + "d,supplier,1,,0.07,,,,,\n", {}, "buy is empty, and a supplier needs it"),
        (MEMBERS, {"privacy": "shared"}, "shared mode does not go with own suppliers"),
        (MEMBERS, {"fee": -1}, "--fee must be a number of 0 or more"),
        (MEMBERS, {"settlement": "connection"}, "needs one grid connection, and there are 0"),
        (LOADS + MAINS, {"settlement": "suppliers"}, "there is no supplier for a, b, c, mains"),
        (LOADS + MAINS, {"fee": 60}, "a fee on shared energy is only for members with their own suppliers"),
        (LOADS + "a,grid,,0.3,,30,,,,\n", {"settlement": "connection"}, "give the grid connection an id of its own"),
        (MEMBERS + "a,battery,,,,,,3,9,no\n", {}, "may not charge from the grid, and there is no roof"),
        (MEMBERS + "a,battery,,,,,,3,9,sometimes\n", {}, "grid charging must be yes or no"),
    ],
)
def test_a_table_that_cannot_be_billed_is_refused(tmp_path, rows, given, said):
    with pytest.raises(DmacError, match=said):
        designed(tmp_path, rows, **given)


@pytest.mark.parametrize(("cell", "may"), [("no", False), ("FALSE", False), ("0", False), ("Yes", True), ("", True)])
def test_grid_charging_is_read_as_yes_or_no(tmp_path, cell, may):
    whole = designed(tmp_path, f"{LOADS}{MAINS}a,solar,,,,,,4,,\na,battery,,,,,,3,9,{cell}\n")
    assert whole.owners[0].spec.battery[0].grid_charging is may
