"""The matrices of a MATPOWER case in a .mat file, which is also how pandapower and PYPOWER export."""

import logging
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes

_log = logging.getLogger(__name__)

_MATRICES = ("bus", "gen", "gencost", "branch", "dcline", "baseMVA")


def read_mat(path: Path) -> dict[str, list[list[float]]]:
    data = read_bytes(path)
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise DmacError(
            f"{path}: this kind of .mat file is not read; save it again with save('case.mat', 'mpc', '-v7')"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy passes on whatever its readers raise.
        _log.debug("%s: scipy raised %s", path, type(error).__name__)  # Its text could quote private data.
        raise DmacError(f"{path}: this is not a readable .mat file; save it again, or as a .m case") from None
    cases = [
        each for each in (variables, *variables.values()) if isinstance(each, dict) and {"bus", "gen"} <= each.keys()
    ]
    if len(cases) != 1:
        raise DmacError(f"{path}: it holds {len(cases)} MATPOWER cases; save one struct with bus, gen and gencost")
    if any(np.size(cases[0].get(name, ())) for name in ("A", "N", "H")):
        raise DmacError(f"{path}: the case has constraints or costs of its own (mpc.A, mpc.N); remove them")
    try:
        found = {name: np.atleast_2d(np.real(cases[0][name])).astype(float) for name in _MATRICES if name in cases[0]}
    except (TypeError, ValueError):
        raise DmacError(f"{path}: bus, gen, branch and gencost must be matrices of numbers; correct them") from None
    return {name: matrix.tolist() for name, matrix in found.items() if matrix.size}
