import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import dmac
from support import cli


def test_arrays_in_and_arrays_out(tmp_path):
    system = dmac.System.from_arrays(c2=[0.1, 0.2], c1=1, pmax=50, demand=[[10, 20], [20, 40]], ids=["a", "b"])
    assert system.reference().dispatch["a"] == pytest.approx([20, 40])
    trials = system.simulate(7, privacy="local", epsilon=5)
    assert (trials.imbalance.shape, trials.dispatch["b"].shape, trials.epsilon) == ((7, 2), (7, 2), 5)
    np.testing.assert_array_equal(trials.cost, system.simulate(7, privacy="local", epsilon=5).cost)
    run = system.run(privacy="none")
    assert isinstance(run.price, np.ndarray)
    assert run.price == pytest.approx([5, 9])
    assert dmac.System(system.folder).ids == ["a", "b"]
    folder = system.folder
    del system
    assert not folder.exists()


def test_failures_are_one_exception_with_a_status():
    with pytest.raises(dmac.DmacError, match="exceeds capacity by 4 MW") as error:
        dmac.System.from_arrays(c1=1, pmax=5, demand=[7, 7]).run(privacy="none")
    assert error.value.status is dmac.ExitStatus.INFEASIBLE
    with pytest.raises(dmac.DmacError, match="one row for each agent"):
        dmac.System.from_arrays(c1=[1, 2, 3], pmax=[5, 5], demand=1)
    with pytest.raises(dmac.DmacError, match="unknown option 'epsilom'"):
        dmac.System.example().simulate(epsilom=1)


def test_a_script_needs_no_main_guard_and_may_sit_beside_an_agent_py(tmp_path):
    for name in ("agent", "protocol", "coordinator"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('shadowed')")
    (tmp_path / "study.py").write_text("import dmac\nprint(dmac.System.example(agents=3).run(privacy='none').status)")
    assert subprocess.check_output([sys.executable, "study.py"], cwd=tmp_path, text=True, timeout=60) == "converged\n"


def test_a_scalar_agent_imports_no_heavy_library(small):
    with_log = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "dmac",
        "agent",
        small,
        "--id=mg01",
        "--privacy=shared",
        "--patience=0.1",
    ]
    imported = subprocess.run(with_log, capture_output=True, text=True, timeout=60).stderr
    assert "dmac_agent.lifecycle" in imported
    assert not re.search(r"\| +(numpy|scipy|networkx|matplotlib)\b", imported)


@pytest.mark.slow
def test_each_view_needs_only_what_its_reader_holds(tmp_path):
    system = dmac.System.example("day-ahead", agents=3, folder=tmp_path / "all")
    system.run(privacy="shared", epsilon=20)
    shutil.copytree(system.folder / "coordinator" / "logs", tmp_path / "operator" / "coordinator" / "logs")
    shutil.copytree(system.folder / "agents" / "mg01", tmp_path / "owner" / "agents" / "mg01")
    shutil.copy(system.folder / "network.toml", tmp_path / "owner")
    pages = {}
    for view, folder in (("trusted", "all"), ("operator", "operator"), ("owner", "owner")):
        cli("report", tmp_path / folder, "--view", view)
        pages[view] = (tmp_path / folder / f"report-{view}.html").read_text()
        assert not re.search(r'(src|href)="(?!#)|<script|<link', pages[view])
    titles = {view: set(re.findall("<h2>(.*)</h2>", page)) for view, page in pages.items()}
    assert titles["operator"] == {"Who talks to whom", "Convergence", "Price", "Faults"}
    assert titles["owner"] >= {"Dispatch", "Supply by period", "Storage levels", "Price", "Schedule"}
    assert titles["trusted"] >= titles["operator"] | titles["owner"] - {"Schedule"} | {"Imbalance"}


def test_a_failed_runs_report_shows_no_dispatch(small):
    cli("run", small, "--max-rounds=9", status=4)
    cli("report", small)
    page = (small / "report-trusted.html").read_text()
    assert "not converged after 9 rounds" in page
    assert "Dispatch" not in page
