"""The error for a user's mistake, and the size limits and path faults that raise it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LIMITS = {
    "bytes": 4 * 2**30,
    "values": 250_000_000,
    "columns": 100_000,
    "characters in a line": 4_000_000,
}


class FileError(ValueError):
    """A file, a path or a file option is at fault. The message is complete without a traceback."""


def check_size(subject: object, size: int, unit: str) -> None:
    """Refuse a size that is past the limit for its unit."""
    if size > LIMITS[unit]:
        raise FileError(
            f"{subject} is too large: {size:,} {unit}, over the limit of {LIMITS[unit]:,}"
        )


@contextmanager
def damage(path: Path, kind: str, faults: tuple[type[Exception], ...]) -> Iterator[None]:
    """Turn the `faults` that a library raises on reading a file into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except faults as error:
        raise FileError(f"{path} is damaged or is not {kind}: {error}") from error


@contextmanager
def accessing(path: str | Path, verb: str) -> Iterator[Path]:
    """Yield the path with `~` expanded, and turn an `OSError` into a `FileError`."""
    try:
        # Path.expanduser would raise for a file that is merely called "~log.csv".
        yield Path(os.path.expanduser(str(path)))  # noqa: PTH111
    except OSError as error:
        raise FileError(f"cannot {verb} {path}: {error}") from error
