"""Both promises to users of release 1: their programs keep working, and what they stored still opens.

Release 1 (86cf3c7) wrote tests/data/release-1.json and each tests/data/format-1* folder. Never regenerate them.
The flags, exit statuses and Python API of each later release are checked here too.
"""

import json
import shutil
import tomllib

import pytest

import surface
from dmac_protocol.network import load_network
from support import DATA, cli, on_free_ports, run_and_verify, stored

RELEASE = json.loads((DATA / "release-1.json").read_text())
SURFACES = {number: json.loads((DATA / f"release-{number}.json").read_text()) for number in (1, 2, 3)}
FROM_THE_CARDS = {("network assemble", "--periods"), ("network assemble", "--period-hours")}


@pytest.mark.parametrize(("release", "name"), [(n, name) for n in SURFACES for name in SURFACES[n]["commands"]])
def test_every_command_keeps_its_flags(release, name):
    old, new = SURFACES[release]["commands"][name], surface.commands()[name]
    assert new["arguments"] == old["arguments"]
    assert set(new["required"]) <= set(old["required"])
    for flag, option in old["options"].items():
        default = None if (name, flag) in FROM_THE_CARDS else option["default"]
        assert (new["options"][flag]["type"], new["options"][flag]["default"]) == (option["type"], default)
        assert set(new["options"][flag]["choices"]) >= set(option["choices"])


def test_release_1s_cards_still_assemble_to_one_period_of_an_hour(tmp_path):
    system = shutil.copytree(DATA / "format-1-joined", tmp_path / "s")
    (system / "network.toml").unlink()
    cli("network", "assemble", system, *system.glob("**/card.toml"), "--price-max=9", "--range-max=99")
    network = load_network(system)
    assert (network.periods, network.period_hours) == (1, 1.0)


@pytest.mark.parametrize("release", SURFACES)
def test_exit_statuses_keep_their_numbers(release):
    assert surface.exit_statuses().items() >= SURFACES[release]["exit_statuses"].items()


@pytest.mark.parametrize(("release", "name"), [(n, name) for n in SURFACES for name in SURFACES[n]["python_api"]])
def test_the_python_api_keeps_its_members_and_arguments(release, name):
    new = surface.python_api()[name]
    for member, old in SURFACES[release]["python_api"][name].items():
        assert (new[member] is None) == (old is None)
        positional = [each for each in old or () if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert (new[member] or [])[: len(positional)] == positional
        assert all(each in new[member] for each in old or ())
        assert all(default is not None for *_, default in (each for each in new[member] or () if each not in old))


def assert_covers(new, old, place):
    """Keys may be added, and what was null may have a value. Nothing else may change."""
    if isinstance(old, dict):
        for key, item in old.items():
            assert key in new, f"{place}: {key} is gone"
            assert_covers(new[key], item, f"{place}.{key}")
    elif isinstance(old, list):
        assert isinstance(new, list), place
        assert len(new) >= len(old), place
        for pair in zip(new, old, strict=False):
            assert_covers(*pair, place)
    else:
        assert old is None or new == old, place


@pytest.mark.slow
def test_json_output_keeps_its_keys_and_statuses(tmp_path):
    for call in RELEASE["json"]:
        done = cli(*call["command"].split(), "--json", status=call["status"], cwd=tmp_path)
        assert_covers(surface.shape(done.json), call["keys"], call["command"])


@pytest.mark.parametrize("flags", RELEASE["seeded_runs"])
@pytest.mark.slow
def test_a_seeded_run_gives_release_1s_numbers(flags, tmp_path):
    cli("init", tmp_path / "s", "--agents", 5)
    summary, old = run_and_verify(tmp_path / "s", *flags.split(), "--noise-seed=1"), RELEASE["seeded_runs"][flags]
    assert summary["price"] == pytest.approx(old["price"], abs=1e-7)
    assert summary["dispatch"] == {name: pytest.approx(x, abs=1e-6) for name, x in old["dispatch"].items()}


@pytest.mark.parametrize(
    ("name", "owner", "epsilon"),
    [("format-1", "mg01", 1), ("format-1-day-ahead", "village", 20), ("format-1-joined", "north", 1)],
)
@pytest.mark.slow
def test_a_stored_run_opens_whole(name, owner, epsilon, tmp_path):
    system = stored(name, tmp_path)
    summary = cli("verify", system, "--json").json
    results = [json.loads(path.read_text()) for path in system.glob("agents/*/result.json")]
    assert summary["verified"]
    assert summary["dispatch"] == {result["id"]: result["dispatch"] for result in results}
    assert cli("ledger", system, "--id", owner, "--json").json["epsilon"] == epsilon
    for flags in (["--view=operator"], ["--view=trusted"], ["--id", owner]):
        cli("report", system, *flags, "--out", tmp_path / "page.html")
        assert summary["run"] in (tmp_path / "page.html").read_text()


def test_a_stored_day_runs_again_with_its_keys_period_and_budget(tmp_path):
    system = on_free_ports(stored("format-1-day-ahead", tmp_path))
    before = cli("verify", system, "--json").json["reference"]["cost"]
    cli("run", system, "--privacy=shared", "--epsilon=11", status=7)
    summary = run_and_verify(system, "--privacy=shared", "--epsilon=10")
    assert summary["reference"]["cost"] == before == pytest.approx(230.91176, abs=1e-4)
    assert cli("ledger", system, "--id=plant", "--json").json["epsilon"] == 30


def test_stored_cards_and_keys_make_a_network_that_runs(tmp_path):
    system = stored("format-1-joined", tmp_path)
    members = tomllib.loads((system / "network.toml").read_text())["agent"]
    (system / "network.toml").unlink()
    cards = system.glob("agents/*/card.toml")
    cli("network", "assemble", system, *cards, "--price-max=20", "--range-max=100", "--privacy=exact")
    assert tomllib.loads((system / "network.toml").read_text())["agent"] == members
    assert run_and_verify(on_free_ports(system))["imbalance"] == pytest.approx([0], abs=1e-5)
    assert len(cli("ledger", system, "--id=north", "--json").json["spends"]) == 2


def test_keygen_takes_reading_options_without_a_table_and_warns(tmp_path):
    done = cli("keygen", tmp_path, "--id=a", "--address=a.example:7000", "--period-hours=0.5", "--decimal=,")
    assert "are not used" in done.err
    assert tomllib.loads((tmp_path / "agents/a/card.toml").read_text())["address"] == "a.example:7000"


def test_keygen_works_beside_a_damaged_network_file_but_replaces_no_key_there(tmp_path):
    (tmp_path / "network.toml").write_text("format = [")
    assert "network.toml: not valid TOML" in cli("keygen", tmp_path, "--id=a", "--address=a.example:7000").err
    key = (tmp_path / "agents/a/secret.key").read_text()
    cli("keygen", tmp_path, "--id=a", "--new-key", status=2)
    assert (tmp_path / "agents/a/secret.key").read_text() == key
