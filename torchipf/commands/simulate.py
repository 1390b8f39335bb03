"""`torchipf simulate`: draw sequences from a model, and write them as a data set."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchipf.commands.cli.current_run import claim_folder, plain, run_folder
from torchipf.config.building import build, build_system, move
from torchipf.config.sources import simulated
from torchipf.files import check_output, write_dataset
from torchipf.files.errors import check_size
from torchipf.files.writers import check_suffix
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_count

_DATA = "data.csv"
# A data set's sequence, step and version.
_LABELS = 3
# What a value and its separator take in a text file, by the bytes of its type.
_CHARACTERS = {4: 12, 8: 21}


def run(cfg: DictConfig) -> None:
    config = plain(cfg)
    output = config["output"] or run_folder() / _DATA
    check_suffix(output)
    check_output(output)
    model = build_system(config["system"], config["dtype"], config["seed"]).eval()
    move(model, config["device"])
    keys = ("sequences", "steps", "spin_up", "inputs", "seed")
    options = build({key: config[key] for key in keys})
    _check_readable(model, options, Path(output))
    claim_folder(cfg, [] if config["output"] else [_DATA])
    batch = simulated(model, **options)
    write_dataset(output, batch.y, inputs=batch.inputs, states=batch.states)
    print(f"Wrote {config['sequences']:,} sequences of {config['steps']:,} steps to {output}")


def _check_readable(model: StateSpaceModel, options: dict[str, Any], output: Path) -> None:
    """Refuse, from its first time step, a data set that would be past the reader's limits."""
    for key in ("sequences", "steps"):
        check_count(key, options[key])
    first = simulated(model, 1, 1, inputs=options["inputs"], seed=options["seed"])
    columns = model.state_size + sum(part.shape[-1] for part in (first.y, *first.inputs.values()))
    values = options["sequences"] * options["steps"] * (columns + _LABELS)
    subject = f"{output}, which train and filter could not read,"
    check_size(subject, columns + _LABELS, "columns")
    check_size(subject, values, "values")
    if output.suffix.lower() in (".csv", ".tsv"):
        check_size(subject, values * _CHARACTERS[first.y.element_size()], "bytes")
