import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from torchipf.files import FileError, read_sequences, write_dataset


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "npz"])
def test_round_trip_without_options(tmp_path, monkeypatch, suffix, dtype):
    monkeypatch.setattr("torchipf.files.writers._BLOCK_VALUES", 100)
    y, states = torch.randn(3, 5, 12, dtype=dtype), torch.randn(3, 5, 1, dtype=dtype)
    y[0, 1] = y[1, 0, 3] = torch.nan
    widths = {"u": 10, "U": 1, "u_0": 2, "u1": 1, "dt": 1}
    inputs = {name: torch.rand(3, 5, k, dtype=dtype) for name, k in widths.items()}
    lengths = torch.tensor([5, 1, 3])
    write_dataset(tmp_path / f"a.{suffix}", y, inputs=inputs, states=states, lengths=lengths)

    data = read_sequences(tmp_path / f"a.{suffix}")
    kept = torch.arange(5) < lengths[:, None]
    assert data.lengths.tolist() == [5, 1, 3]
    assert_array_equal(data.y.to(dtype), y[kept])
    assert_array_equal(data.states.to(dtype), states[kept])
    assert list(data.inputs) == list(inputs)
    for name, values in inputs.items():
        assert_array_equal(data.inputs[name].to(dtype), values[kept])


def test_layout_and_version(tmp_path):
    path = tmp_path / "a.csv"
    write_dataset(path, torch.tensor([[[-0.5], [torch.nan]]], requires_grad=True))
    assert path.read_text() == "sequence,step,y_0,torchipf_dataset\n0,0,-0.5,1\n0,1,,1\n"
    newer = pd.read_csv(path).assign(torchipf_dataset=2)
    for frame in (newer, newer.rename(columns={"y_0": "observed"})):
        frame.to_csv(path)
        with pytest.raises(FileError, match="Upgrade torchipf"):
            read_sequences(path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.xlsx", {}, "must end in"),
        ("a.csv", {"states": torch.ones(2, 4, 1)}, r"states has shape \(2, 4, 1\)"),
        ("a.csv", {"lengths": torch.tensor([3, 4])}, "from 1 to 3"),
    ],
)
def test_refusals(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        write_dataset(tmp_path / name, torch.ones(2, 3, 1), **options)
    assert not list(tmp_path.iterdir())
