"""Real processes against the centralized solution."""

import json
import random
import tomllib

import numpy as np
import pytest
from scipy import optimize

from dmac.studies.simulation import simulate
from dmac.systems import build, examples
from dmac_topologies import NAMES
from support import CASES, cli, edit, fourteen, needs_cases, run_and_verify, saved, system_of


def assert_at_optimum(summary, megawatts=1e-5):
    assert summary["status"] == "converged"
    for name, output in summary["dispatch"].items():
        assert output == pytest.approx(summary["reference"]["dispatch"][name], abs=megawatts)
    assert np.abs(summary["imbalance"]).max() < 1e-5


@pytest.mark.parametrize("topology", NAMES)
@pytest.mark.parametrize("rule", ["auto", "diff-dmac"])
@pytest.mark.slow
def test_every_topology_reaches_the_reference(topology, rule, tmp_path):
    whole = build.design(examples.paper(14 if rule == "auto" else 7, random.Random(1)), topology)
    assert_at_optimum(run_and_verify(saved(whole, tmp_path), "--privacy=none", f"--rule={rule}"))


@pytest.mark.parametrize(("rule", "most_rounds"), [("auto", 50), ("diff-dmac", 400), ("tracking-admm", 600)])
def test_the_fourteen_microgrids(grid, rule, most_rounds):
    summary = run_and_verify(grid, "--privacy=none", f"--rule={rule}")
    assert_at_optimum(summary)
    assert summary["price"] == pytest.approx([4.333565], abs=1e-6)
    assert summary["cost"] == pytest.approx(807.29961, abs=1e-5)
    assert summary["epsilon"] is None
    assert summary["rounds"] <= most_rounds
    stops = {json.loads(path.read_text())["outcome"]["rounds"] for path in grid.glob("agents/*/result.json")}
    assert stops == {simulate(fourteen(privacy="none", rule=rule), 1, 0).rounds[0]}


def test_the_demo_prints_one_json_object():
    summary = cli("demo", "--json").json
    assert len(summary["dispatch"]) == 14
    assert summary["epsilon"] == pytest.approx(1.25, abs=0.01)
    assert {"rounds", "round_seconds", "price", "imbalance", "cost", "reference"} <= summary.keys()
    assert summary["verified"]


def test_pure_loads_limits_and_a_negative_coupling(tmp_path):
    agents = [
        {"id": "load", "demand": 60.0},
        {"id": "capped", "demand": 0.0, "generator": [{"c2": 0.01, "c1": 1.0, "pmax": 20.0, "a": 0.5}]},
        {"id": "pump", "demand": 0.0, "generator": [{"c2": 0.5, "c1": -20.0, "pmax": 30.0, "a": -1.0}]},
        {"id": "free", "demand": 0.0, "generator": [{"c2": 0.1, "c1": 2.0, "pmin": 5.0, "pmax": 90.0}]},
    ]
    summary = run_and_verify(saved(system_of(agents), tmp_path), "--privacy=none")
    # By hand: 10 − (20 − p) + 5(p − 2) = 60.
    assert summary["price"] == pytest.approx([40 / 3])
    assert summary["dispatch"] == {
        "load": [0.0],
        "capped": pytest.approx([20]),
        "pump": pytest.approx([20 / 3]),
        "free": pytest.approx([170 / 3]),
    }


@needs_cases
@pytest.mark.parametrize("case", json.loads((CASES / "expected.json").read_text()) if CASES.exists() else ["absent"])
@pytest.mark.slow
def test_published_cases(case, tmp_path):
    expected = json.loads((CASES / "expected.json").read_text())[case]
    made = cli("init", tmp_path / "s", "--from", CASES / case, "--agents", 8, "--json").json
    assert made["units"] == expected["units"]
    assert made["demand"] == pytest.approx([expected["demand"]], rel=1e-9)
    summary = run_and_verify(tmp_path / "s", "--privacy=none")
    assert summary["cost"] == pytest.approx(expected["cost"], rel=1e-6)
    assert summary["reference"]["cost"] == pytest.approx(expected["cost"], rel=1e-8)
    assert summary["price"] == pytest.approx([expected["price"]], abs=1e-5)
    assert abs(summary["imbalance"][0]) <= 1e-6 * expected["demand"]


def test_day_ahead_matches_the_reference_and_keeps_its_limits(tmp_path):
    cli("init", tmp_path / "s", "--example", "day-ahead")
    summary = run_and_verify(tmp_path / "s", "--privacy=none")
    assert summary["cost"] == pytest.approx(summary["reference"]["cost"], rel=1e-8)
    assert summary["price"] == pytest.approx(summary["reference"]["price"], abs=1e-5)
    assert np.abs(summary["imbalance"]).max() < 1e-5
    units = [unit for path in tmp_path.glob("s/agents/*/result.json") for unit in json.loads(path.read_text())["units"]]
    by_name = {name: [unit for unit in units if unit["name"] == name] for name in ("turbine", "battery", "pumps")}
    assert max(np.abs(np.diff(unit["output"])).max() for unit in by_name["turbine"]) == pytest.approx(6)
    levels = np.array([unit["level"] for unit in by_name["battery"]])
    assert (levels.min(), levels.max(), *levels[:, -1]) == pytest.approx([0, 30, *[12] * 7], abs=1e-6)
    assert [sum(unit["output"]) for unit in by_name["pumps"]] == pytest.approx([-40] * 4)


@pytest.mark.parametrize("example", ["general", "emissions"])
@pytest.mark.parametrize("flags", [("--privacy=none",), ("--privacy=exact", "--rule=diff-dmac")])
@pytest.mark.slow
def test_general_and_exponential_costs(example, flags, tmp_path):
    cli("init", tmp_path / "s", "--example", example, "--agents", 5)
    assert_at_optimum(run_and_verify(tmp_path / "s", *flags))


def test_an_owners_python_cost_matches_slsqp(small):
    folder = small / "agents" / "mg01"
    (folder / "cost.py").write_text(
        "import numpy as np\nprint('noise on stdout')\n"
        "def fuel(x):\n    return 1e-4 * (x**4).sum() + np.logaddexp(*x), 4e-4 * x**3 + np.exp(x - np.logaddexp(*x))\n"
    )
    with (folder / "agent.toml").open("a") as file:
        file.write("[[block]]\ncoupling = [[1, 0.5]]\nlower = [0, 0]\nupper = [20, 20]\n")
        file.write('c2 = [[0.1, 0], [0, 0.1]]\npython = "cost.py:fuel"\n')
    assert "public bounds" in cli("run", small, "--privacy=none", status=2).err
    cli("network", "refresh", small)
    done = cli("run", small, "--privacy=none", "--json")
    assert (done.json["status"], done.err.count("noise on stdout")) == ("converged", 1)  # The file ran once.
    summary = cli("verify", small, "--json").json
    assert_at_optimum(summary)

    c2, c1 = np.array([0.04, 0.03, 0.035, 0.03, 0.04, 0.1, 0.1]), np.array([2, 3, 4, 4, 2.5, 0, 0])
    best = optimize.minimize(
        lambda x: c2 @ x**2 + c1 @ x + 1e-4 * (x[5:] ** 4).sum() + np.logaddexp(*x[5:]),
        np.full(7, 10.0),
        bounds=[(0, 70)] * 5 + [(0, 20)] * 2,
        constraints={"type": "eq", "fun": lambda x: x[:6].sum() + x[6] / 2 - 82.5},
        options={"ftol": 1e-12},
    )
    assert summary["cost"] == pytest.approx(best.fun, rel=1e-7)
    assert "cost.py" not in (small / "network.toml").read_text()


@pytest.mark.parametrize("linear", [False, True])
def test_exact_mode_is_exact(linear, tmp_path):
    agents = examples.microgrids(14)
    for number, agent in enumerate(agents if linear else ()):
        agent["generator"][0] |= {"c2": 0.0, "c1": 2 + number / 10}
    summary = run_and_verify(saved(system_of(agents), tmp_path), "--privacy=exact")
    assert_at_optimum(summary)
    assert summary["epsilon"] == 1


@pytest.mark.parametrize("mode", ["local", "shared"])
@pytest.mark.parametrize("rule", ["diff-dmac", "tracking-admm", "relaxed-admm"])
@pytest.mark.slow
def test_noisy_runs_are_optimal_for_the_demand_that_they_meet(mode, rule, tmp_path):
    system = saved(build.design(examples.general(5, random.Random(0))), tmp_path)
    summary = run_and_verify(system, f"--privacy={mode}", f"--rule={rule}", "--epsilon=4")
    assert summary["verified"]
    assert np.abs(summary["imbalance"]).max() > 1e-4


def test_no_demand_at_all(tmp_path):
    agents = [agent | {"demand": 0.0} for agent in examples.microgrids(3)]
    assert_at_optimum(run_and_verify(saved(system_of(agents), tmp_path), "--privacy=exact"))


def test_a_battery_that_wastes_energy_is_reported(tmp_path):
    battery = {"power": 10.0, "energy": 5.0, "efficiency": 0.8}
    agents = [{"id": "a", "demand": 1.0, "generator": [{"c1": -5.0, "pmax": 50.0}], "battery": [battery]}]
    summary = run_and_verify(saved(system_of(agents, periods=2), tmp_path), "--privacy=none")
    assert "charges and discharges at once" in summary["warnings"][0]


def test_verify_notices_a_wrong_result_and_changed_inputs(small):
    cli("run", small, "--privacy=none")
    path = small / "agents" / "mg02" / "result.json"
    result = json.loads(path.read_text())
    result["units"][0]["supply"][0] += 0.01
    path.write_text(json.dumps(result))
    assert "imbalance" in cli("verify", small, status=10).err
    edit(path.with_name("agent.toml"), "16.5", "17.5")
    assert "inputs have changed" in cli("verify", small, status=2).err


def test_each_agent_keeps_its_own_epsilon_and_may_have_its_own_noise(small):
    edit(small / "network.toml", 'id = "mg03"', 'id = "mg03"\nq = 0.9\nd_zeta = 0.5\nd_eta = 2.0')
    published = cli("run", small, "--alpha=0.005", "--d-zeta=0.6", "--json").json["epsilon"]
    own = json.loads((small / "agents" / "mg03" / "result.json").read_text())["epsilon"]
    bound = tomllib.loads((small / "network.toml").read_text())["bounds"]["response_max"]
    for epsilon, c in ((published, bound), (own, 1 / 0.07)):
        theorem = (1 / (0.005 * 0.5) + 1 / 2) * 0.005 / (0.81 - 0.005 * c * 1.9)
        assert theorem < epsilon < theorem + 0.01


def test_a_system_can_be_moved(small, tmp_path):
    assert run_and_verify(small.rename(tmp_path / "moved"), "--privacy=none")["verified"]
