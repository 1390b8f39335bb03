"""The benchmark still writes the keys and labels of results.json, version 2.

Commit 616593a wrote the file beside this one, with `torchipf benchmark SETTINGS`.
"""

import json
from pathlib import Path

from torchipf.benchmark import runner, worker
from torchipf.commands import main

SETTINGS = (
    "filters=ukf size=4 steps=2 batch=2 execution=[eager,fused,torch] peers=[filterpy] seconds=0"
)
MEASURED = ("forward", "first_call", "peak_bytes")


def without_measurements(cells):
    return [{key: None if key in MEASURED else cell[key] for key in cell} for cell in cells]


def test_the_keys_and_labels_are_those_of_the_release(tmp_path, monkeypatch):
    # A process for each cell would take several seconds to import torch.
    monkeypatch.setattr(runner, "run_cell", lambda cell, seconds, _: worker.measure(cell, seconds))
    assert main(["benchmark", *SETTINGS.split(), f"hydra.run.dir={tmp_path}"]) == 0

    written = json.loads((tmp_path / "results.json").read_text("utf-8"))
    released = json.loads(Path(__file__).with_name("results.json").read_text("utf-8"))
    assert written.keys() == released.keys()
    assert written["version"] == released["version"] == 2
    assert written["packages"].keys() == released["packages"].keys()
    assert without_measurements(written["cells"]) == without_measurements(released["cells"])
    assert all(cell["forward"] > 0 for cell in written["cells"])
