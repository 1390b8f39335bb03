"""`torchipf simulate`: draw sequences from a model, and write them as a data set."""

from omegaconf import DictConfig

from torchipf.commands.shared import plain, run_folder
from torchipf.files import check_output, write_dataset
from torchipf.files.writer import check_suffix
from torchipf.training.building import build, build_system
from torchipf.training.sources import simulated


def run(cfg: DictConfig) -> None:
    config = plain(cfg)
    output = config["output"] or run_folder() / "data.csv"
    check_suffix(output)
    check_output(output)
    model = build_system(config["system"], config["dtype"], config["seed"]).eval()
    options = {key: config[key] for key in ("sequences", "steps", "spin_up", "inputs", "seed")}
    batch = simulated(model, **build(options))
    write_dataset(output, batch.y, inputs=batch.inputs, states=batch.states)
    print(f"Wrote {config['sequences']:,} sequences of {config['steps']:,} steps to {output}")
