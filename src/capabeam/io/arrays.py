"""Named arrays in the .npz and .mat files that capabeam writes. Nothing here unpickles."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._support.arrays import Array
from .channel_files import listing
from .files import FileName, check_output, replacing

SUFFIXES = (".npz", ".mat")
_MATLAB_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)


@contextlib.contextmanager
def open_archive(path: FileName) -> Iterator[Mapping[str, Array]]:
    """Open an .npz file."""
    try:
        with zipfile.ZipFile(path) as members:
            listing.check_size(path, sum(member.file_size for member in members.infolist()))
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not an .npz file, or is damaged: {error}") from None


def write_arrays(path: FileName, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file, or a v5 .mat file of doubles and cells of text, vectors as columns."""
    suffix = check_output(path, SUFFIXES)
    values: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    for name in values if suffix == ".mat" else ():
        if not _MATLAB_NAME.fullmatch(name):
            raise ValueError(
                f"MATLAB has no variable by the name {name!r}; write .csv or .npz instead"
            )
    with replacing(path) as file:
        if suffix == ".npz":
            # Not `np.savez`, which would take an array named "file" for its own argument.
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in values.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            return
        import scipy.io

        cells = {name: a.astype(object) for name, a in values.items() if a.dtype.kind == "U"}
        # MATLAB rounds any arithmetic that has an integer in it.
        doubles = {name: a.astype(float) for name, a in values.items() if a.dtype.kind in "iu"}
        scipy.io.savemat(file, values | cells | doubles, oned_as="column")
