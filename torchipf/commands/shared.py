"""What every command's `run(cfg)` needs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf


def plain(cfg: DictConfig) -> dict[str, Any]:
    """The config as dicts and lists, with every interpolation resolved."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return settings


def run_folder() -> Path:
    """This run's own folder, which exists: `hydra.run.dir`, or a job's folder in a sweep."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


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
