"""From the bytes of a text file to its lines, and from lines to cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchipf.files.errors import LIMITS, FileError, check_size
from torchipf.files.formats import READABLE, open_bytes

BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""
COMMENT = re.compile(r"(?!#(N/?[AVD]|[A-Z/0]+[!?])([\s,;|]|$)) *(#+|%+|//)")
"""The mark that opens a comment. A spreadsheet's #N/A or #DIV/0! is a cell."""
UNDECODED = re.compile("[\udc80-\udcff]")
ASK_ENCODING = "name the file's code page, such as encoding=cp1252, or save it as UTF-8"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def marked_encoding(path: Path, given: str | None) -> str | None:
    """The encoding that a byte-order mark or UTF-16's zero bytes show, else the given one."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4 and start.count(0) < 1.1 * high_bytes.count(0):
            return encoding
    if 0 in start and not given:
        raise FileError(f"{path} is not a CSV file or other {READABLE}: it holds zero bytes")
    return given


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    """Bytes that do not decode are kept: they matter only where a chosen column holds them."""
    limit = LIMITS["characters in a line"]
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise FileError(f"encoding={encoding} is unknown; try utf-8, utf-16 or cp1252") from None
    try:
        with (
            open_bytes(path) as content,
            io.TextIOWrapper(content, encoding, "surrogateescape", newline="") as file,
        ):
            while line := file.readline(limit + 1):
                if len(line) > limit:
                    check_size(path, len(line), "characters in a line")
                yield line
    except UnicodeError:
        raise FileError(f"{path} is cut short, or is not {encoding}; {ASK_ENCODING}") from None


def untabbed(lines: Iterable[str], separator: str) -> Iterable[str]:
    """The lines with spaces for tabs, if both part the columns."""
    return (line.replace("\t", " ") for line in lines) if separator == BLANKS else lines


def split(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """A `csv.reader`. As it skips the spaces that lead a cell, a run of them is one separator."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
