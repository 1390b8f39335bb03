"""The running command's settings, and its folder, in which an earlier run's files are kept."""

import errno
import itertools
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

_SETTINGS = ".hydra"


def plain(cfg: DictConfig) -> dict[str, Any]:
    """The config as dicts and lists, with every interpolation resolved."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return settings


def leaves(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of a nested config, with its dotted key."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def given_settings() -> list[str]:
    """The keys that the command line sets."""
    return [item.lstrip("+~").partition("=")[0] for item in HydraConfig.get().overrides.task]


def run_folder() -> Path:
    """This run's own folder, which exists: `hydra.run.dir`, or a job's folder in a sweep."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def claim_folder(cfg: DictConfig, names: Iterable[str], *, continuing: bool = False) -> None:
    """Make room for the files `names` in the run's folder, and write the run's settings there.

    What an earlier run left under those names moves to a subfolder, unless this one is
    `continuing` it. Call this once the settings are checked, so that a refusal moves nothing.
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
def guarding_folder(launched: float) -> Iterator[None]:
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
