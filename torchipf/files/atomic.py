"""Output that appears whole or not at all, and never replaces an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchipf.files.errors import FileError


def check_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> None:
    """Raise `FileError` if `path` is no regular file, or is one of the files in `protect`.

    Links, hard or symbolic, count as the same file. Call this before long work, to fail early.
    """
    path = Path(path).expanduser()
    if not path.exists():
        return
    if not path.is_file():
        raise FileError(f"cannot write {path}: it is a folder or a device; give a file name")
    for source in (Path(name).expanduser() for name in protect):
        if source.exists() and path.samefile(source):
            raise FileError(f"cannot write {path}: it is the input {source}; choose another name")


@contextmanager
def atomic_output(path: str | Path, *, protect: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it onto `path` when the block succeeds.

    The temporary file has the same name as `path`, so libraries see the right extension. After
    an exception an earlier file at `path` is untouched. Missing folders are made. `protect`
    lists the inputs, as for `check_output`. An `OSError` in the block becomes a `FileError`.
    """
    try:
        check_output(path, protect=protect)
        target = Path(os.path.realpath(Path(path).expanduser()))
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
            temporary = Path(folder, Path(path).name)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error
