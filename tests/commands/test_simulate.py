from pathlib import Path

import pytest
import torch

from torchipf.files import read_sequences


def test_a_data_set_has_the_models_moments_and_inputs(torchipf):
    torchipf(
        "simulate system=model.py:driven sequences=2000 steps=2 output=d.npz inputs={u:3,dt:2}"
    )
    batch = read_sequences("d.npz").pad()
    assert batch.inputs["u"].unique().tolist() == [3]
    assert batch.states.mean(0).flatten().tolist() == pytest.approx([6, 12], abs=0.2)
    assert batch.y.var(0).flatten().tolist() == pytest.approx([4, 6], rel=0.12)


def test_the_seed_decides_the_data_and_each_run_has_its_own_folder(torchipf):
    for seed in (1, 1, 2):
        torchipf(f"simulate system=growth sequences=2 steps=3 seed={seed}")
    first, again, other = map(read_sequences, sorted(Path("outputs/simulate").glob("*/data.csv")))
    assert torch.equal(first.y, again.y) and not torch.equal(first.y, other.y)
