"""MATLAB files up to version 7: vectors, matrices and scalars, also within structs."""

import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchipf.files.arrays import Arrays, read_arrays
from torchipf.files.errors import check_size, damage
from torchipf.files.table import Selection, Table

_LAYOUTS = (
    "Save full vectors, or matrices with a row for each step. "
    "Turn a table into a struct with table2struct(T, 'ToScalar', true)"
)
_HEADER_BYTES, _COMPRESSED = 128, 15


def read_matlab(path: Path, selection: Selection) -> Table:
    """Read the chosen variables. A field is `struct.field`, or `field` if no other is so named."""
    from scipy.io import loadmat  # Slow to import, and no other format needs it.

    # SciPy meets a damaged file with errors of nearly every type.
    with damage(path, "MATLAB", (Exception,)), warnings.catch_warnings(action="ignore"):
        _check_expansion(path)
        variables = loadmat(path, appendmat=False)
        named = {
            name: values
            for key, variable in variables.items()
            if not key.startswith("__")
            for name, values in _fields(key, variable)
        }
    short = {name: name.rpartition(".")[2] for name in named}
    counts = Counter(short.values())
    named |= {short[name]: named[name] for name in short if counts[short[name]] == 1}
    return read_arrays(Arrays.of(path, named, _LAYOUTS), selection)


def _fields(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A variable's arrays, without the axes of length 1 that MATLAB gives scalars and vectors."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(values, MatlabOpaque):  # A table or a datetime, whose name SciPy keeps inside.
        yield values.item()[0].decode() if name == "None" else name, np.empty(1, object)
        return
    values = np.asarray(values)
    if values.dtype.names:
        for field in values.dtype.names:
            yield from _fields(f"{name}.{field}", values[field])
    elif values.dtype.hasobject and values.size == 1 and isinstance(values.item(), np.ndarray):
        yield from _fields(name, values.item())
    else:
        # A cell array, or a field of an array of structs, has an array for each row.
        if values.dtype.hasobject and len({_kind(cell) for cell in values.flat} - {None}) == 1:
            cells = [cell.item() if _kind(cell) else None for cell in values.flat]
            values = np.array(cells).reshape(values.shape)
        is_vector = values.ndim <= 2 and (values.ndim < 2 or 1 in values.shape)
        yield name, values.squeeze() if is_vector else values


def _kind(cell: Any) -> str | None:
    """What a cell holds, if that is one number or one text."""
    if not isinstance(cell, np.ndarray) or cell.size != 1 or cell.dtype.kind not in "biufU":
        return None
    return "text" if cell.dtype.kind == "U" else "number"


def _check_expansion(path: Path) -> None:
    """Each variable may be compressed, and SciPy expands it unasked: count the bytes first."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + size, zlib.decompressobj()
            while kind == _COMPRESSED and (block := file.read(min(end - file.tell(), 2**14))):
                total += len(stream.decompress(block))
                check_size(f"the content of {path}", total, "bytes")
            file.seek(end)
