from pathlib import Path

import pytest
import torch

import torchipf as ipf
from torchipf.config import sources
from torchipf.files import read_sequences
from torchipf.files.errors import LIMITS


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


@pytest.mark.parametrize(
    ("words", "unit", "limit"),
    [
        ("system.size=40", "columns", 60),  # 40 states, 20 observations and 3 labels.
        ("system.size=40 output=d.npz", "values", 16 * 200 * 60),
        ("system.size=40 dtype=float64", "bytes", 16 * 200 * 63 * 17),
    ],
)
def test_a_data_set_that_could_not_be_read_is_refused_after_one_time_step(
    torchipf, monkeypatch, words, unit, limit
):
    def simulate(model, steps, *arguments, **options):
        assert steps == 1
        return ipf.simulate(model, steps, *arguments, **options)

    monkeypatch.setattr(sources, "simulate", simulate)
    monkeypatch.setitem(LIMITS, unit, limit)
    assert f"{unit}, over the limit" in torchipf(f"simulate {words}", status=1).err


def test_a_part_that_is_not_finite_is_named(torchipf):
    error = torchipf("simulate system=model.py:blind", status=1).err
    assert "at step 0: observation returned NaN" in error
