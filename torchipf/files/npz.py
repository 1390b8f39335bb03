"""NumPy's NPZ and NPY files, measured before they are expanded and never unpickled."""

import io
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from torchipf.files.arrays import Arrays, read_arrays
from torchipf.files.errors import FileError, damage
from torchipf.files.table import DATASET_MARK, Selection, Table, quoted

_LAYOUTS = (
    "Save plain arrays of shape (rows,) or (rows, k), with an array of ids for several sequences: "
    "np.savez(path, y=np.concatenate(ys), id=np.repeat(range(len(ys)), lengths)), read with "
    "observations=[y] sequence=id. Or pad them to (sequences, time, k) and add an array `lengths`"
)
_FAULTS = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, TokenError)


def read_npz(path: Path, selection: Selection) -> Table:
    with damage(path, "NPZ", _FAULTS), zipfile.ZipFile(path) as file:
        shapes, dtypes = {}, {}
        for name in (name[:-4] for name in file.namelist() if name.endswith(".npy")):
            with file.open(f"{name}.npy") as member:
                shapes[name], dtypes[name] = _describe(member.read(2**14))
        if not shapes:
            members = ", ".join(map(quoted, file.namelist()[:3])) or "nothing"
            raise FileError(
                f"{path} is a ZIP archive of {members}, with no NumPy arrays. "
                "Unpack it, or, if it is a workbook, save it as CSV"
            )

        def load(name: str) -> np.ndarray:
            with file.open(f"{name}.npy") as member:
                return npy.read_array(member, allow_pickle=False)

        arrays = Arrays(path, shapes, dtypes, load, _LAYOUTS)
        if not selection.observations and DATASET_MARK not in shapes:
            arrays.check([name for name, dtype in dtypes.items() if dtype.hasobject])
        return read_arrays(arrays, selection)


def read_npy(path: Path, selection: Selection) -> Table:
    """Read a record array by its fields, and any other as `y` or by the positions 0, 1, ..."""
    with damage(path, "NPY", _FAULTS):
        with path.open("rb") as file:
            _, dtype = _describe(file.read(2**14))
        if dtype.hasobject:
            raise FileError(f"{path} holds Python objects, which are never unpickled. {_LAYOUTS}")
        values = np.load(path, mmap_mode="r")
        if dtype.names:
            named = {name: values[name] for name in dtype.names}
        else:
            named = {"": values[:, None] if values.ndim == 1 else values, "y": values}
        return read_arrays(Arrays.of(path, named, _LAYOUTS), selection)


def _describe(start: bytes) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(start)
    short = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
    return shape, dtype
