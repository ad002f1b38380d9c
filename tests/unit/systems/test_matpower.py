import numpy as np
import pytest
from scipy.io import savemat

from dmac import DmacError
from dmac.studies.reference import solve
from dmac.systems.build import design
from dmac.systems.importers import ImportOptions, import_file
from support import CASES, needs_cases

CASE = """function mpc = tiny  % it's small; [really
%{
mpc.bus = [];
%}
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3 50/2   9 5 0 1 1 0 135/sqrt(3);  % a comment; with ] in it
    2 1 -10    9 0 0 1 1 0 135
    3 4 999    9 0 0 1 1 0 135;
    4, 2, 4e1, 9, 0, 0, ...
       1, 1, 0, 135;
];
mpc.gen = [
    1 0 0 0 0 1 100 1 Inf 0;
    1 0 0 0 0 1 100 0 50 0;
    3 0 0 0 0 1 100 1 50 0;
    4 0 0 0 0 1 100 1 30 0;
    4 0 0 0 0 1 100 1 0 -10;
];
mpc.branch = [1 2; 2 4];
mpc.gencost = [
    2 0 0 4 0 0.1 10 7 0 0;
    2 0 0 2 1 0;
    2 0 0 2 1 0;
    1 0 0 4 0 0 10 50.00001 20 100 30 400;
    2 0 0 2 99 0;
    2 0 0 3 9 9 9;
];
mpc.bus_name = { 'A; % ]'; 'it''s' };
"""
LAST_LINE = CASE.count("\n") + 1


def read(tmp_path, text, **options):
    (tmp_path / "case.m").write_text(text)
    return import_file(tmp_path / "case.m", ImportOptions(**options))


def test_the_format_as_it_bears_on_dispatch(tmp_path):
    whole = design(read(tmp_path, CASE))
    assert whole.network.ids == ["bus1", "bus4"]
    assert whole.demand == [60]
    best = solve(whole)
    assert best.dispatch == {"bus1": pytest.approx([50]), "bus4": pytest.approx([20, -10])}
    assert best.cost == pytest.approx(250 + 500 + 7 + 100 - 990)
    assert len(read(tmp_path, CASE, agents=1).specs) == 1
    assert len(read(tmp_path, CASE, agents=8).specs) == 2
    assert len(read(tmp_path, CASE, per_unit=True).specs) == 3


@pytest.mark.parametrize(
    ("tail", "demand"),
    [
        ("[PQ, PV, ...\n PD] = idx_bus;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", 5.055),
        ("define_constants; mpc.bus(:,3:4) = 2 .* mpc.bus(:,3:4);", 115),
        ("pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;", 49),
        ("V = mpc.bus(1, BASE_KV) * 1e3;\nmpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / V^2;", 60),
        ("mpc.bus(:, PD) = mpc.bus(:, PD) * mpc.baseMVA;", 5505),
        ("fixed = 0;\nif fixed\n  k = find(isinf(mpc.gen(:, PMAX)));\n  mpc.gen(k, PMAX) = 0;\nend", 60),
        ("mpc.gen(:, QMAX) = 1; mpc.bus(:, VMAX) = 1.1;", 60),
        ("mpc.bus(2, PD) = 0; clc; format long; disp(mpc.bus); fprintf('%d', 1);", 70),
    ],
)
def test_rescaling_statements_are_understood(tmp_path, tail, demand):
    assert sum(spec.demand for spec in read(tmp_path, CASE + tail).specs) == pytest.approx(demand)


@pytest.mark.parametrize(
    "tail",
    [
        "mpc.gen(9, PMAX) = 2;",
        "mpc.gencost(1, 20) = 1;",
        "mpc.bus(k, PD) = 0;",
        "clear mpc",
        "disp(evalc('mpc = 0'));",
        "mpc.gen(2, :) = [];",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * rand();",
        "mpc.bus(:, PD) = __import__('os').getpid();",
        "mpc = scale_load(2, mpc);",
        "mpc.A = sparse(1, 1, 1);",
        "for k = 1:3, mpc.bus(k, PD) = 0; end",
        "system('touch x');",
        "mpc.gen = [1 2",
    ],
)
def test_any_other_statement_that_could_matter_is_refused_by_line(tmp_path, tail):
    with pytest.raises(DmacError, match=f"line {LAST_LINE}: "):
        read(tmp_path, CASE + tail)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("50.00001", "80", "gen4: points: the cost is not convex"),
        ("0 0.1 10 7", "1 0.1 10 7", "row 1: the cost is cubic"),
        ("0 0.1 10 7", "0 -0.1 10 7", "row 1: c2 is negative"),
        ("4 0 0 0 0 1 100 1 30", "9 0 0 0 0 1 100 1 30", "gen row 4 has an unknown bus"),
        ("mpc.gencost", "mpc.other", "no costs"),
    ],
)
def test_a_case_that_cannot_be_dispatched_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(DmacError, match=message):
        read(tmp_path, CASE.replace(old, new))


@needs_cases
def test_a_published_case_without_costs_is_refused():
    with pytest.raises(DmacError, match="no costs"):
        import_file(CASES / "case4gs.m", ImportOptions())


def test_single_cells_may_be_assigned(tmp_path):
    draft = read(
        tmp_path, "clear all; close all\n" + CASE + "mpc.gen(4, 8) = 0; mpc.gen(1, PMAX) = 99; mpc.gencost(1, 7) = 11;"
    )
    assert [[(unit.pmax, unit.c1) for unit in spec.generator] for spec in draft.specs] == [[(99, 11)], [(0, 99)]]


def test_islands_are_warned_of(tmp_path):
    assert not any("island" in note for note in read(tmp_path, CASE).notes)
    opened = (
        CASE.replace("[1 2; 2 4]", "[1 4 0 1 0 0 0 0 0 0 1; 2 4 0 1 0 0 0 0 0 0 1]") + "mpc.branch(2, BR_STATUS) = 0;"
    )
    assert (
        "2 islands, which count as one unless --lines is given. No generator reaches the load at bus 2"
        in read(tmp_path, opened).notes[-1]
    )


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_mat_file_reads_as_its_case(tmp_path, wrapped):
    case = {"bus": [[1, 3, 30, 0, 0]], "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 1e9, 0]], "gencost": [[2, 0, 0, 2, 20, 0]]}
    savemat(tmp_path / "case.mat", {"net": case | {"branch": np.zeros((0, 13), complex)}} if wrapped else case)
    (spec,) = import_file(tmp_path / "case.mat", ImportOptions()).specs
    assert (spec.demand, spec.generator[0].c1, spec.generator[0].pmax) == (30, 20, 100)
    (tmp_path / "case.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    with pytest.raises(DmacError, match="-v7"):
        import_file(tmp_path / "case.mat", ImportOptions())
