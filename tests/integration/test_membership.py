"""Each change is one command, and keeps everything else."""

import shutil
import tomllib

import msgspec
import pytest
from msgspec.structs import fields, replace

from dmac.operation.network_review import review
from dmac.systems.updating import continued
from dmac_agent.economics.forecasts import Forecast
from dmac_protocol.changes import changes
from dmac_protocol.display import Display
from dmac_protocol.grid_schema import Branch, GridModel, Limit
from dmac_protocol.keys import load_key
from dmac_protocol.network import Network, load_network, with_options
from dmac_protocol.slots import label_of, now
from support import cli, edit, fourteen, saved

UNITS = "id,name,kind,c1,pmax (kW),demand (kW)\nx,roof,solar,,sun,homes\nx,engine,diesel,90,{},\ny,,diesel,80,50,9\n"


@pytest.fixture
def four(tmp_path):
    return saved(fourteen(4, privacy="shared", epsilon=0.5), tmp_path)


def test_an_owner_is_added_and_all_else_stays(four):
    old = load_network(four)
    cli("keygen", four, "--id=new", "--address=new.example:7000")
    card = four / "agents" / "new" / "card.toml"
    assert "new joins, at new.example:7000" in cli("network", "add", four, card).out
    new = load_network(four)
    assert new.links == old.links + [(name, "new") for name in old.ids]
    assert (new.agents[:4], new.privacy, new.solver) == (old.agents, old.privacy, old.solver)
    assert "a member already" in cli("network", "add", four, card, status=2).err


def test_the_old_key_serves_until_the_network_lists_the_new(four):
    old, folder = load_network(four).member("mg01"), four / "agents" / "mg01"
    for _ in range(2):
        cli("keygen", four, "--id=mg01", "--new-key")
    assert load_key(folder, old.public_key) != load_key(folder)
    cli("network", "set", four, folder / "card.toml", "--price-max=99")
    network = load_network(four)
    assert network.member("mg01") == replace(old, public_key=load_key(folder).public.hex())
    assert (network.bounds.price_max, network.privacy.epsilon) == (99, 0.5)


def test_an_owner_sees_a_weakening_before_it_accepts(four, tmp_path):
    operator, before = shutil.copytree(four, tmp_path / "operator"), (four / "network.toml").read_bytes()
    with (four / "agents" / "mg01" / "agent.toml").open("a") as file:
        file.write("[budget]\nepsilon = 5\n")
    cli("network", "set", operator, "--privacy=exact", "--epsilon=2")
    shown = cli("network", "accept", four, operator / "network.toml", "--id=mg01", status=2, stdin=-3).out
    assert shown.startswith("WEAKER PRIVACY: exact mode hides less")
    assert all(text in shown for text in ("ε goes from 0.5 to 2", "privacy.mode: shared → exact", "will refuse"))
    assert (four / "network.toml").read_bytes() == before
    cli("network", "accept", four, operator / "network.toml", "--id=mg01", "--yes")
    assert load_network(four) == load_network(operator)


@pytest.mark.parametrize(
    "option", [{"noise_seed": 1}, {"rule": "relaxed-admm"}, {"colluders": 0}, {"delta": 0.1}, {"privacy": "none"}]
)
def test_each_weaker_setting_is_flagged_and_no_stronger_one(option):
    old = fourteen(5, privacy="shared").network
    assert review(old, with_options(old, option))[0].startswith("WEAKER")
    assert not review(with_options(old, option), old)[0].startswith("WEAKER")


def test_no_key_of_the_network_file_changes_unseen():
    old = fourteen(4).network
    others = {
        "protocol": 4,
        "periods": 2,
        "period_hours": 2.0,
        "times": ["noon"],
        "service": True,
        "essential": ["mg01"],
        "settlement": "connection",
        "fee": 60.0,
        "links": old.links[1:],
        "display": Display("kW"),
        "limits": [Limit(name="x", owners=["mg01"], import_max=1.0)],
        "grid": GridModel(buses=[1]),
        "agents": old.agents[::-1],
    }
    for field in fields(Network)[1:]:
        value = getattr(old, field.name)
        keys = set(msgspec.structs.asdict(value)) - {"digest"} if field.name not in others else ()
        for other in [replace(value, **{key: 7}) for key in keys] or [others[field.name]]:
            assert changes(old, replace(old, **{field.name: other})), other


def test_new_data_keep_the_budget_the_ledger_and_what_a_table_cannot_say(tmp_path):
    def tables(pmax, day):
        (tmp_path / "units.csv").write_text(UNITS.format(pmax))
        (tmp_path / "day.csv").write_text(
            "time,sun,homes\n" + "".join(f"{day} 0{h}:00+01:00,{h},7\n" for h in range(6))
        )
        return "--from", tmp_path / "units.csv", "--profiles", tmp_path / "day.csv"

    system, folder = tmp_path / "s", tmp_path / "s" / "agents" / "x"
    cli("init", system, *tables(40, "2026-01-05"), "--horizon=3", "--privacy=none")
    edit(folder / "agent.toml", "c1 = 90.0", "c1 = 90.0\nemission = [[0.1, 0.1]]")
    edit(folder / "agent.toml", "[[generator]]", "[budget]\nblur_epsilon = 4\n[[generator]]")
    (folder / "ledger.json").write_text('{"format": 1, "spends": []}')
    kept = {name: (folder / name).read_bytes() for name in ("secret.key", "ledger.json")}
    assert "Changed: pmax of engine" in cli("update", system, "--id=x", *tables(30, "2026-01-06")).out
    spec = tomllib.loads((folder / "agent.toml").read_text())
    assert (spec["budget"], spec["generator"][0]["emission"]) == ({"blur_epsilon": 4}, [[0.1, 0.1]])
    assert spec["generator"][0]["pmax"] == 0.03
    assert (folder / "profiles.csv").read_text().splitlines()[2] == "2026-01-06T00:00:00Z,0.007,0.001"
    assert {name: (folder / name).read_bytes() for name in kept} == kept
    assert "with --from" in cli("update", system, "--id=x", "--profiles", tmp_path / "day.csv", status=2).err


def test_a_join_a_longer_horizon_and_another_grid_are_flagged_too():
    old, larger = fourteen(4, privacy="exact").network, fourteen(5, privacy="exact").network
    assert "raise it to 5" in review(old, larger, "mg01", crowd=4)[0]
    assert "more periods" in review(old, replace(old, periods=9))[0]
    joined = GridModel(watched=[], buses=[1, 2], branches=[Branch(1, 1, 2, 0.1, 0.0, 0.0)])
    on_grid = replace(old, grid=joined, agents=[replace(member, buses=[1]) for member in old.agents])
    assert "WEAKER PRIVACY: the grid" in " ".join(review(on_grid, replace(on_grid, grid=replace(joined, branches=[]))))


def test_a_false_diameter_is_not_accepted(four, tmp_path):
    offered = tmp_path / "offered.toml"
    offered.write_text((four / "network.toml").read_text().replace("diameter = 1", "diameter = 0"))
    assert "graph.diameter" in cli("network", "accept", four, offered, "--id=mg01", "--yes", status=2).err


def test_later_profiles_continue_the_present_ones_and_a_gap_is_warned_of(tmp_path):
    def profiles(header, first, *rows):
        hour = now() // 3_600_000 + first
        lines = "".join(f"{label_of((hour + k) * 3_600_000)},{row}\n" for k, row in enumerate(rows))
        (tmp_path / "p.csv").write_text(f"time,{header}\n{lines}")
        return "--profiles", tmp_path / "p.csv"

    (tmp_path / "units.csv").write_text(UNITS.format(40))
    system, units = tmp_path / "s", ("--from", tmp_path / "units.csv")
    cli("init", system, *units, *profiles("sun,homes", -2, *["1,2"] * 8), "--horizon=2", "--privacy=none")
    assert "Warning" not in cli("update", system, "--id=x", *profiles("demand (kW)", 4, 5, 5, 5)).out
    rows = [line.partition(",")[2] for line in (system / "agents" / "x" / "profiles.csv").read_text().splitlines()]
    assert rows[-5:] == ["0.002,0.001"] * 2 + ["0.005,0.001"] * 2 + ["0.005,"]
    cli("check", system, "--id=x", "--offline")
    coarse = continued({"a": Forecast(0, 10, [1, 2, 3, 4])}, {"b": Forecast(0, 20, [7, 8])}, 0, others=True)
    assert {title: each.values for title, each in coarse.items()} == {"a": [1, 2, 3, 4], "b": [7, 7, 8, 8]}
    with (system / "agents" / "y" / "agent.toml").open("a") as file:
        file.write("[budget]\nepsilon = 5\n")
    cli("check", system, "--id=y", "--offline", status=7)
    assert "stay out" in cli("update", system, "--id=x", *units, *profiles("sun,homes", 50, "1,2", "1,2")).out
