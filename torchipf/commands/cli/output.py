"""What a command writes: its run's folder, its tables, reports and plots, and its warnings.

The folder keeps what an earlier run left in it, and is removed if a failure leaves it empty.
"""

import errno
import itertools
import json
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchipf.files import atomic_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTINGS = ".hydra"
REPORT = ("table.txt", "results.json")


def run_folder() -> Path:
    """This run's own folder, which exists: `hydra.run.dir`, or a job's folder in a sweep."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def claim_folder(cfg: DictConfig, names: Iterable[str], *, continuing: bool = False) -> None:
    """Make room for the files `names` in the run's folder, and write the run's settings there.

    What an earlier run left under those names moves to a subfolder, unless this one is
    `continuing` it. Call this once the settings are checked, so that a slip disturbs nothing.
    """
    folder, hydra = run_folder(), HydraConfig.get()
    # Hydra itself would write the settings at once, over the earlier ones.
    ours = hydra.output_subdir is None and not any(
        item.startswith("hydra.output_subdir=") for item in hydra.overrides.hydra
    )
    if not continuing:
        _set_aside(folder, [*names, _SETTINGS] if ours else names)
    if ours:
        (folder / _SETTINGS).mkdir(parents=True, exist_ok=True)
        documents: dict[str, Any] = {
            "config": cfg,
            "hydra": {"hydra": hydra},
            "overrides": hydra.overrides.task,
        }
        for name, document in documents.items():
            OmegaConf.save(OmegaConf.create(document), folder / _SETTINGS / f"{name}.yaml")


def _set_aside(folder: Path, names: Iterable[str]) -> None:
    if not (found := [name for name in names if (folder / name).exists()]):
        return
    places = (folder / f"earlier_{number}" for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir()
    for name in found:
        (folder / name).rename(place / name)
    print(f"Moved an earlier run's {', '.join(found)} to {place}", flush=True)


@contextmanager
def minding_folder(launched: float) -> Iterator[None]:
    """Name the folder if its disk is full, and remove it if the block fails with no more to show.

    Only a folder that Hydra has made for this run, since the time `launched`, is ever removed.
    """
    folder = run_folder()
    is_new = folder.stat().st_mtime >= launched and not any(folder.iterdir())
    try:
        yield
    except BaseException as error:
        with suppress(OSError):
            if is_new and all(path.name == _SETTINGS for path in folder.iterdir()):
                shutil.rmtree(folder)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(f"cannot write {error.filename or folder}: {error.strerror}") from error
        raise


def write_report(
    text: str, document: dict[str, Any], plot_name: str, figure: "Figure | None"
) -> None:
    folder = run_folder()
    # JSON has no NaN or infinity, so they become null.
    document = json.loads(json.dumps(document), parse_constant=lambda _: None)
    for name, content in zip(REPORT, (text, json.dumps(document, indent=1)), strict=True):
        with atomic_output(folder / name) as path:
            path.write_text(content + "\n", encoding="utf-8")
    if figure is None:
        print(f"\nWrote table.txt and results.json in {folder}")
        return
    with atomic_output(folder / plot_name) as path:
        figure.savefig(path, dpi=110)
    print(f"\nWrote table.txt, results.json and {plot_name} in {folder}")


def write_figure(title: str, name: str, figure: "Figure | None") -> None:
    if figure is not None:
        with atomic_output(run_folder() / name) as path:
            figure.savefig(path, dpi=110)
        print(f"{title}: {run_folder() / name}")


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as aligned text. Floats get four digits, and None is left blank."""
    cells = [
        ["" if c is None else f"{c:.4g}" if isinstance(c, float) else str(c) for c in row]
        for row in rows
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in cells
    )


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
