"""`torchipf export`: a bank as C99."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchipf.commands.cli.current_run import claim_folder, given_settings, plain, run_folder
from torchipf.config.checkpoints import named_filter
from torchipf.exporting import export
from torchipf.model import StateSpaceModel


def run(cfg: DictConfig) -> None:
    config = plain(cfg)
    bank: Any
    bank, data = named_filter(config, given_settings())
    given = config["inputs"] or {}
    if not isinstance(given, Mapping):
        raise ValueError(f"inputs is {given!r}, but must give each input's width, as {{u:2}}")
    folder, name = Path(str(config["output"] or run_folder())), config["name"]
    files, columns = export(bank, folder, inputs=_widths(bank.model, data) | dict(given), name=name)
    claim_folder(cfg, [])
    sources = shlex.join(str(path) for path in files if path.suffix == ".c")
    print(f"{type(bank).__name__} as C99, in {folder}")
    print(f"Files    {', '.join(path.name for path in files)}")
    print(f"Columns  {', '.join(f'{key} ({width})' for key, width in columns)}")
    print(f"Build    cc -O2 {sources} -o {name} -lm")


def _widths(model: StateSpaceModel, data: Mapping[str, Any]) -> dict[str, int]:
    """Those of the inputs that a checkpoint's training read from a file."""
    if not data.get("path"):
        return {}
    lags = data.get("lags") or {}
    widths = {"dt": 1} if data.get("time") is not None and model.view.takes("dt") else {}
    for key, columns in (data.get("inputs") or {}).items():
        widths[key] = len(columns) if isinstance(columns, list) else 1
    return {key: width * (1 + lags.get(key, 0)) for key, width in widths.items()}
