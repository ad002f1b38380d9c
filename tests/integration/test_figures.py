import csv

import numpy as np
import pytest

from support import cli

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    cli("figures", folder)

    def read(name):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        with (folder / f"{name}.csv").open() as file:
            return {label: np.array(values, float) for label, *values in zip(*csv.reader(file), strict=True)}

    return read


def test_convergence_is_linear_and_faster_with_a_larger_step(table):
    columns, slopes = table("convergence"), []
    for alpha in (0.0005, 0.001, 0.0025):
        rounds, logs = columns["round"][100:], np.log(columns[f"to its own limit, α = {alpha}"][100:])
        assert np.corrcoef(rounds, logs)[0, 1] < -0.99
        slopes.append(np.polyfit(rounds, logs, 1)[0])
    assert 0 > slopes[0] > slopes[1] > slopes[2]


def test_the_error_lies_within_theorem_2_where_no_limit_binds(table):
    columns = table("error-against-noise")
    assert (columns["bound: Theorem 2, lower"] < columns["MSE, no limit binds"]).all()
    assert (columns["MSE, no limit binds"] < columns["bound: Theorem 2, upper"]).all()


@pytest.mark.parametrize("name", ["epsilon-against-noise", "epsilon-against-decay"])
def test_the_empirical_epsilon_is_under_the_claim(table, name):
    columns = table(name)
    assert (columns["empirical: at least this"] > 0).all()
    assert (columns["empirical: at least this"] < columns["bound: Theorem 3"]).all()


def test_privacy_costs_accuracy_and_the_modes_rank_as_documented(table):
    assert (np.diff(table("accuracy-against-privacy")["paper mode"]) < 0).all()
    columns = table("modes")
    ranked = [columns[label] for label in ("exact", "bound: a trusted curator", "shared", "local", "paper")]
    assert (np.diff(ranked, axis=0) > 0).all()
