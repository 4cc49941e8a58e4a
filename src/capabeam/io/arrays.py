"""Named arrays in NumPy's and MATLAB's files. Nothing here unpickles."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .._extras import require
from .files import FileName, check_output, replacing

SUFFIXES = (".npz", ".mat")
_MAX_BYTES = 8e9

Variable = Array | list[Array]


def _check_size(path: FileName, size: float) -> None:
    if size > _MAX_BYTES:
        raise ValueError(
            f"{path} unpacks to {size / 1e9:.3g} GB, and the limit is {_MAX_BYTES / 1e9:g} GB; "
            "split it into several files"
        )


@contextlib.contextmanager
def open_archive(path: FileName) -> Iterator[Mapping[str, Array]]:
    """Open an .npz file."""
    try:
        with zipfile.ZipFile(path) as members:
            _check_size(path, sum(member.file_size for member in members.infolist()))
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not an .npz file, or is damaged: {error}") from None


def read_variables(path: FileName) -> tuple[dict[str, Variable], str]:
    """A file's numeric arrays and MATLAB cells, in their author's axis order, and its kind."""
    with open(path, "rb") as file:
        start = file.read(520)
    try:
        if start.startswith(b"\x93NUMPY"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            _check_size(path, array.nbytes)
            return _numeric({Path(path).stem: np.array(array)}), "NumPy .npy"
        if start.startswith(b"PK"):
            with open_archive(path) as archive:
                return _numeric(archive), "NumPy .npz"
        if start[512:516] == b"\x89HDF":
            return _read_hdf5(path), "MATLAB v7.3"
        if start.startswith(b"MATLAB"):
            return _read_v5(path), "MATLAB v5"
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each parser has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from None
    raise ValueError(
        f"{path} is not a .npy, .npz or MATLAB (v5 to v7.3) file; from Octave, use save -v7"
    )


def _numeric(variables: Mapping[str, Any]) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for name, value in variables.items():
        value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if value.dtype.kind in "iufc":
            found[name] = value
        elif value.dtype == object and value.size in value.shape:
            found[name] = [np.asarray(cell) for cell in value.ravel()]
    return found


def _read_v5(path: FileName) -> dict[str, Variable]:
    import scipy.io

    with open(path, "rb") as file:
        _check_size(path, 16 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
        variables = scipy.io.loadmat(file)
    return _numeric({name: value for name, value in variables.items() if name[:2] != "__"})


def _read_hdf5(path: FileName) -> dict[str, Variable]:
    h5py = require("h5py", "hdf5")

    def read(dataset: Any) -> Any:
        _check_size(path, 16 * dataset.size)
        values = dataset[()]
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        elif h5py.check_ref_dtype(dataset.dtype):
            for index, reference in np.ndenumerate(values):
                values[index] = read(dataset.file[reference])
        return values.T  # MATLAB is column-major, so HDF5 lists its axes reversed

    with h5py.File(path, "r") as file:
        datasets = {
            name: item
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
            and not item.attrs.get("MATLAB_empty")
        }
        return _numeric({name: read(dataset) for name, dataset in datasets.items()})


def write_arrays(path: FileName, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file, or a v5 .mat file with vectors as columns and text as cell arrays."""
    suffix = check_output(path, SUFFIXES)
    values: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **values)
            return
        import scipy.io

        cells = {name: a.astype(object) for name, a in values.items() if a.dtype.kind == "U"}
        scipy.io.savemat(file, values | cells, oned_as="column")
