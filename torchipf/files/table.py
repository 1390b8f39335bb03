"""Columns chosen by name, and the table that every format is read into."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import count, takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa

from torchipf.files.errors import FileError, check_size

DATASET_MARK = "torchipf_dataset"
DATASET_VERSION = 1


def name_key(name: str) -> str:
    """A column name without its letter case, spaces, hyphens, underscores or comment sign."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    words = re.split(r"(?:[\s_\ufeff\u200b]|(?<=\w)-(?=\w))+", plain.lstrip("#%/"))
    # A break between digits stays, so that u1_0 is not u_10.
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))


def quoted(text: object) -> str:
    """Text from a file, short and printable enough for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:40] + "...")


class Header:
    """The column names of a file."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        self.path = path
        self.names = [name for name in names if name]
        check_size(path, len(self.names), "columns")
        self._by_key = defaultdict(list)
        for name in self.names:
            self._by_key[name_key(name)].append(name)

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self._by_key

    def __str__(self) -> str:
        shown = ", ".join(map(quoted, self.names[:20]))
        return shown + (f" and {len(self.names) - 20} more" if len(self.names) > 20 else "")

    def find(self, name: str) -> str:
        """The file's spelling of `name`."""
        matches = self._by_key.get(name_key(name), [])
        if len(matches) == 1:
            return matches[0]
        if matches.count(name) == 1:
            return name
        if matches:
            raise FileError(
                f"{self.path} has {len(matches)} columns that match {name!r} "
                f"({', '.join(map(quoted, matches[:5]))}); rename all but one"
            )
        close = get_close_matches(name_key(name), self._by_key, n=1)
        hint = f" Did you mean {quoted(self._by_key[close[0]][0])}?" if close else ""
        raise FileError(f"{self.path} has no column {name!r}.{hint} Its columns are {self}")

    def numbered(self, name: str) -> list[str]:
        """The columns name_0, name_1, ... as far as they go."""
        return list(takewhile(self.__contains__, (f"{name}_{i}" for i in count())))

    def find_all(self, names: Iterable[str]) -> list[str]:
        """The file's spelling of `names`. A name that is absent stands for its numbered columns."""
        groups = ([name] if name in self else self.numbered(name) or [name] for name in names)
        return [self.find(name) for group in groups for name in group]


@dataclass(frozen=True)
class Selection:
    """Which columns play which part."""

    observations: Sequence[str]
    inputs: dict[str, list[str]]
    states: Sequence[str]
    time: Sequence[str]
    sequence: str | None
    missing: dict[str | None, list[str]]
    """Each column's codes for a missing value, in lower case. Those under None hold for all."""
    version: str | None = None

    @property
    def numeric(self) -> list[str]:
        inputs = (name for names in self.inputs.values() for name in names)
        return list(dict.fromkeys([*self.observations, *inputs, *self.states]))

    @property
    def names(self) -> list[str]:
        others = filter(None, (*self.time, self.sequence, self.version))
        return list(dict.fromkeys([*self.numeric, *others]))

    def codes(self, name: str) -> list[str] | None:
        """The codes that the user gave for a column, if any."""
        return self.missing.get(name, self.missing.get(None))

    def resolve(self, header: Header) -> "Selection":
        """The same choice in the file's spelling, completed by what a data set says of itself."""
        chosen = self._completed(header) if DATASET_MARK in header else self
        if not chosen.observations:
            raise FileError(
                f"choose the observed columns of {header.path} with observations=[...]. "
                f"Its columns are {header}"
            )
        return Selection(
            header.find_all(chosen.observations),
            {name: header.find_all(columns) for name, columns in chosen.inputs.items()},
            header.find_all(chosen.states),
            [header.find(name) for name in chosen.time],
            chosen.sequence and header.find(chosen.sequence),
            {
                column: codes
                for name, codes in chosen.missing.items()
                for column in ([None] if name is None else header.find_all([name]))
            },
            chosen.version and header.find(chosen.version),
        )

    def _completed(self, header: Header) -> "Selection":
        if "y_0" not in header or "sequence" not in header:
            raise FileError(
                f"{header.path} is not laid out as a data set of version {DATASET_VERSION}. "
                f"Upgrade torchipf, or, if you edited the file, delete its column {DATASET_MARK}"
            )
        found = defaultdict(list)
        for name in header.names:
            if match := re.fullmatch(r"input_(.+)_\d+", name):
                found[match[1]].append(name)
        inputs = {
            name: [f"input_{name}_{index}" for index in range(len(columns))]
            for name, columns in found.items()
        }
        return replace(
            self,
            observations=self.observations or header.numbered("y"),
            inputs=self.inputs or inputs,
            states=self.states or header.numbered("x"),
            sequence=self.sequence or "sequence",
            version=DATASET_MARK,
        )


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, as the file types them and in its order."""

    path: Path
    selection: Selection
    columns: dict[str, pa.Array]
    place: Callable[[int], str] = "row {}".format
    """Where a user finds a row. Text files count lines from 1, and the others rows from 0."""
    separator: str | None = None

    def error(self, name: str, row: int, problem: str) -> FileError:
        """An error about one cell. `problem` completes a sentence that begins with its value."""
        value = self.columns[name][row]
        cell = quoted(value) if value.is_valid and str(value) else "the empty cell"
        return FileError(f"{self.path}, {self.place(row)}, column {quoted(name)}: {cell} {problem}")

    def refuse(self, name: str, faulty: np.ndarray | pa.Array, problem: str) -> None:
        """Raise the error for the first faulty cell of a column, if there is one."""
        if (row := first(faulty)) is not None:
            raise self.error(name, row, problem)


def first(mask: np.ndarray | pa.Array) -> int | None:
    """The position of the first true entry."""
    if isinstance(mask, pa.Array):
        mask = mask.fill_null(False).to_numpy(zero_copy_only=False)
    return int(mask.argmax()) if mask.any() else None


def is_text(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())
