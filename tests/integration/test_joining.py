import shutil
import socket

import pytest

from dmac.systems.build import free_addresses
from dmac_protocol.network import load_network
from harness.cluster import Cluster, wait_until
from support import cli, edit


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")
def test_owners_join_with_cards_and_the_operator_holds_nothing_private(tmp_path):
    ports = [address.split(":")[1] for address in free_addresses(4)]
    owners = {"north": f"localhost:{ports[0]}", "south": f"[::1]:{ports[1]}", "west": f"127.0.0.2:{ports[2]}"}
    (tmp_path / "units.csv").write_text("id,c2,c1,pmax,demand\nnorth,0.1,1,50,10\nsouth,0.1,2,50,20\nwest,,,,15\n")
    for name, address in owners.items():
        cli("keygen", tmp_path / name, "--id", name, "--address", address, "--from", tmp_path / "units.csv")
        assert (tmp_path / name / "agents" / name / "secret.key").stat().st_mode & 0o777 == 0o600
    operator = tmp_path / "operator"
    cli("keygen", operator, "--coordinator", "--address", f"127.0.0.1:{ports[3]}")
    cards = tmp_path.glob("*/agents/*/card.toml")
    cli("network", "assemble", operator, *cards, "--price-max=20", "--range-max=100", "--privacy=exact")
    assert not (operator / "agents").exists()

    with (
        Cluster(operator) as centre,
        _own(tmp_path, "north") as north,
        _own(tmp_path, "south") as south,
        _own(tmp_path, "west") as west,
    ):
        west.start("west", flags=[f"--listen=0.0.0.0:{ports[2]}"])
        centre.start("coordinator")
        south.start("south")
        north.start("north")
        assert [cluster.wait().popitem()[1] for cluster in (centre, north, south, west)] == [0] * 4
        assert "6.000000 $/MWh" in west.output("west")


def _own(tmp_path, name):
    shutil.copy(tmp_path / "operator" / "network.toml", tmp_path / name)
    return Cluster(tmp_path / name)


def test_keygen_never_replaces_a_key(tmp_path):
    folder = tmp_path / "agents" / "x"
    cli("keygen", tmp_path, "--id=x", "--address=old.example:1")
    key = (folder / "secret.key").read_bytes()
    cli("keygen", tmp_path, "--id=x", "--address=new.example:1")
    assert (folder / "secret.key").read_bytes() == key
    assert "new.example" in (folder / "card.toml").read_text()


def test_check_names_each_kind_of_trouble(grid, tmp_path):
    network = load_network(grid)
    fine, absent, differing, impostor = Cluster(grid).neighbours["mg01"]
    other = shutil.copytree(grid, tmp_path / "other")
    (other / "agents" / impostor / "secret.key").unlink()
    cli("keygen", other, "--id", impostor, "--address=x.example:1")
    new_key = (other / "agents" / impostor / "card.toml").read_text().split('"')[-2]
    edit(other / "network.toml", network.member(impostor).public_key, new_key)
    with Cluster(grid) as same, Cluster(other) as different:
        same.start("coordinator", fine)
        different.start(differing, impostor)
        wait_until(lambda: "waiting" in same.output(fine) and "waiting" in same.output("coordinator"))
        wait_until(lambda: "network differs" in different.output(differing) and "waiting" in different.output(impostor))
        peers = cli("check", grid, "--id=mg01", "--json", status=10).json["peers"]
    assert {peer["peer"]: peer["finding"] for peer in peers} == {
        "coordinator": "ok",
        fine: "ok",
        absent: "unreachable",
        differing: "different_network",
        impostor: "wrong_key",
    }


@pytest.mark.slow
def test_no_run_starts_while_one_party_has_other_settings(small):
    with Cluster(small, ["--patience=10"]) as cluster:
        cluster.start("coordinator", flags=["--privacy=none"])
        cluster.start("mg01")
        assert cluster.wait() == {"coordinator": 9, "mg01": 9}
    assert not list(small.glob("agents/*/ledger.json"))


@pytest.mark.slow
def test_parties_on_different_releases_say_so(small, tmp_path):
    """Release 1 stamps nothing on its fingerprint, and here that is all in which the older party differs."""
    (tmp_path / "sitecustomize.py").write_text("import dmac_protocol.network as n\nn.stamped = lambda own, _: own\n")
    older = {"mg02": ["env", f"PYTHONPATH={tmp_path}"]}
    with Cluster(small, ["--patience=60"], older) as cluster:
        cluster.start("mg02")
        wait_until(lambda: "waiting" in cluster.output("mg02"))
        peers = cli("check", small, "--id=mg01", "--patience=60", "--timeout=2", "--json", status=10).json["peers"]
    assert {peer["peer"]: peer["finding"] for peer in peers}["mg02"] == "different_release"
    for old, new in (("mg02", "coordinator"), ("coordinator", "mg02")):
        with Cluster(small, ["--patience=3"], {old: older["mg02"]}) as cluster:
            cluster.start(old, new)
            assert cluster.wait(new) == {new: 9}
            assert f"{old} runs release 1 of diff-dmac, which works with no later one" in cluster.output(new)
    assert not list(small.glob("agents/*/ledger.json"))


def test_the_guides_bounds_admit_a_battery_with_wear_and_an_error_names_its_fields(tmp_path):
    (tmp_path / "units.csv").write_text("id,kind,c1,pmax,energy,demand\nx,battery,60,20,40,5\n")
    cli("keygen", tmp_path, "--id=x", "--address=127.0.0.1:2", "--from", tmp_path / "units.csv")
    cli("keygen", tmp_path, "--coordinator", "--address=127.0.0.1:1")
    card = tmp_path / "agents" / "x" / "card.toml"
    cli("network", "assemble", tmp_path, card, "--price-max=50", "--range-max=200", "--periods=4", "--privacy=none")
    cli("check", tmp_path, "--offline")
    edit(tmp_path / "network.toml", "range_max = 200", "range_max = 30")
    assert "battery's power" in cli("check", tmp_path, "--offline", status=2).err
