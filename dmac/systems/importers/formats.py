"""Formats that are not read, and the way from each to one that is."""

from pathlib import Path

from dmac_protocol.errors import DmacError

_AS_A_TABLE = "save it as xlsx or CSV"
_BY_MATPOWER = "save it as a MATPOWER case, with generator costs"
_FORMATS = {
    "xlsb": ("a binary Excel file", _AS_A_TABLE),
    "ods numbers": ("a spreadsheet of another kind", _AS_A_TABLE),
    "raw rawx sav": ("a PSS/E case, which has no costs", "convert it with MATPOWER's psse2mpc, and add mpc.gencost"),
    "json": ("JSON", "from pandapower, export it with to_mpc(net, 'case.mat'); from PowerModels, with export_matpower"),
    "nc h5 hdf5": ("NetCDF or HDF5", "from PyPSA, write the generators and the loads as one CSV table of units"),
    "p pkl pickle": ("a pickle, which is never opened", "from pandapower, export it with to_mpc(net, 'case.mat')"),
    "py": ("Python, which is never run", "from PYPOWER, write it with savecase('case.mat', ppc)"),
    "parquet feather": ("a data frame", "write it with to_csv, or hand the DataFrame to System.from_file"),
    "pwb aux epc dgs pfd uct xiidm xml": ("another tool's grid model", _BY_MATPOWER),
    "dss glm": ("a feeder model with no costs", "list its units and loads in a CSV table"),
    "pdf doc docx html htm png jpg": ("a document", "copy its table into a spreadsheet, and " + _AS_A_TABLE),
    "zip gz 7z tar": ("an archive", "unpack it"),
}


def refuse_other_formats(path: Path, data: bytes) -> None:
    for suffixes, (kind, cure) in _FORMATS.items():
        if path.suffix.lower()[1:] in suffixes.split():
            raise DmacError(f"{path}: this is {kind}, and is not read; {cure}")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DmacError(f"{path}: this is an old or encrypted Excel file; save it as plain xlsx or as CSV")
