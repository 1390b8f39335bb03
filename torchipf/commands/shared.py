"""What every command's `run(cfg)` needs."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf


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
