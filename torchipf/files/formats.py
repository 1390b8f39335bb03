"""What kind of file this is, by its first bytes, and the way into a compressed one."""

import bz2
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import IO, Any

from torchipf.files.errors import FileError, check_size

READABLE = "text, Parquet, NPZ, NPY or MATLAB"

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_SIGNATURES = {
    "Parquet": rb"PAR1\x15",
    "NPZ": rb"PK\x03\x04|PK\x05\x06",
    "NPY": rb"\x93NUMPY",
    "MATLAB": rb".{124}(\0\x01IM|\x01\0MI)",
}
_SAVE_AGAIN, _UNPACK, _EXPORT = "Save it with -v7", "Unpack it", "Export it as CSV or Parquet"
_FOREIGN = (
    (rb"MATLAB.{118}\0\x02IM", "a MATLAB 7.3 file", _SAVE_AGAIN),
    (rb"# Created by Octave|Octave-1-", "in Octave's own format", _SAVE_AGAIN),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"\x89HDF", "an HDF5 or NetCDF-4 file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _EXPORT),
    (rb"ARROW1\0", "an Arrow or Feather file", _EXPORT),
    (rb"SQLite format 3", "an SQLite database", _EXPORT),
    (rb"#ROSBAG V", "a ROS bag", _EXPORT),
    (rb"\x89MCAP", "an MCAP file", _EXPORT),
    (rb"ULog\x01", "a ULog file", _EXPORT),
    (rb"TDSm.\0", "a TDMS file", _EXPORT),
    (rb"MDF {5}\d", "an MDF file", _EXPORT),
    (rb"RIFF....WAVE", "a WAV file", _EXPORT),
    (rb"%PDF-", "a PDF file", _EXPORT),
    (rb"\x80[\x02-\x05]", "a pickle, which is never loaded", _EXPORT),
    (rb"<\?xml", "an XML file", _EXPORT),
    (rb'[\[{]\s*["{\[][^\n]*(\n\s*["{\[\]}]|\s*\Z)', "a JSON file", _EXPORT),
)


def find_format(path: Path) -> str:
    """One of the readable formats. A file that is too large, or of a foreign format, is refused."""
    if not path.is_file():
        problem = "it is not a regular file" if path.exists() else "there is no such file"
        raise FileError(f"cannot read {path}: {problem}")
    check_size(path, path.stat().st_size, "bytes")
    if compressed := _compression(path):
        _check_expansion(path)
    with open_bytes(path) as file:
        start = file.read(4096)
    for signature, what, advice in _FOREIGN:
        if re.match(signature, start, re.DOTALL):
            raise FileError(f"{path} is {what}, but must be {READABLE}. {advice}")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            if compressed:
                raise FileError(f"{path} is a compressed {name} file. {_UNPACK}")
            return name
    is_version_4 = path.suffix.lower() == ".mat" and 0 in start[:4]  # It has no signature.
    return "MATLAB" if is_version_4 else "text"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, expanded if it is compressed."""
    module = _compression(path)
    return module.open(path) if module else path.open("rb")


def _compression(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
    return next((module for mark, module in _COMPRESSIONS.items() if start.startswith(mark)), None)


def _check_expansion(path: Path) -> None:
    """No header states the size reliably, so the content is counted and dropped."""
    try:
        with open_bytes(path) as file:
            while file.read(2**20):
                check_size(f"the content of {path}", file.tell(), "bytes")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FileError(f"{path} is compressed, and is damaged or cut short: {error}") from error
