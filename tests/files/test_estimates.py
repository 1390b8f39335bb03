import csv

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from torchipf.files import FileError, read_sequences, write_estimates

LOG = "Run,Zeit,y\n007,-0.50,1\n08,3,2\n007,1.0,3\n007,2.25,4\n08,4,5\n"


def write_in_chunks(path, data, horizon=0):
    """Write mean = (y, -y) and ess = 10 y, two steps at a time, and a forecast of 9."""
    indices = list(range(len(data)))[::-1]
    with write_estimates(path, data, components={"mean": ["a", "b"]}, horizon=horizon) as writer:
        for start in range(0, int(data.lengths.max()), 2):
            y = data.pad(indices, start, start + 2).y
            writer.write({"mean": torch.cat([y, -y], -1), "ess": 10 * y[..., 0]}, indices, start)
        if horizon:
            writer.write_forecast({"mean": torch.full((len(data), horizon, 2), 9.0)})


def test_the_output_keeps_the_order_of_the_input(read_text, tmp_path, monkeypatch):
    monkeypatch.setattr("torchipf.files.writers._BLOCK_VALUES", 14)
    write_in_chunks(tmp_path / "out.csv", read_text(LOG, time="zeit", sequence="run"), horizon=1)
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "Run,Zeit,step,mean_a,mean_b,ess,torchipf_estimates",
        "007,-0.50,0,1,-1,10,1",
        "08,3,0,2,-2,20,1",
        "007,1.0,1,3,-3,30,1",
        "007,2.25,2,4,-4,40,1",
        "08,4,1,5,-5,50,1",
        "007,,3,9,9,,1",
        "08,,2,9,9,,1",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "out.csv"]


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("parquet", pd.read_parquet)])
def test_binary_formats(read_text, tmp_path, suffix, load):
    write_in_chunks(tmp_path / f"out.{suffix}", read_text(LOG, time="zeit", sequence="run"), 1)
    out = load(tmp_path / f"out.{suffix}")
    assert out["Run"].tolist() == ["007", "08", "007", "007", "08", "007", "08"]
    assert_array_equal(out["Zeit"], [-0.5, 3, 1, 2.25, 4, np.nan, np.nan])
    assert_array_equal(out["ess"], [10, 20, 30, 40, 50, np.nan, np.nan])
    second = out["mean"][:, 1] if suffix == "npz" else out["mean_b"]
    assert_array_equal(second, [-1, -2, -3, -4, -5, 9, 9])


@pytest.mark.parametrize("suffix", ["csv", "npz", "parquet"])
@pytest.mark.parametrize(
    "times",
    [pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo"), [2**60, 2**60 + 86400]],
    ids=["dates", "epoch"],
)
def test_typed_times_come_back(tmp_path, suffix, times):
    pd.DataFrame({"t": times, "y": [1, 2]}).to_parquet(tmp_path / "log.parquet")
    write_in_chunks(
        tmp_path / f"a.{suffix}", read_sequences(tmp_path / "log.parquet", "y", time="t")
    )
    back = read_sequences(tmp_path / f"a.{suffix}", "ess", time="t")
    assert back.inputs["dt"].tolist() == [[86400]] * 2


@pytest.mark.parametrize(("suffix", "separator"), [("csv", ","), ("tsv", "\t")])
def test_text_stays_text_in_a_spreadsheet(read_text, tmp_path, suffix, separator):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "-7", 'a;=1,"b"\n=2']
    text = pd.DataFrame({"=id": ids, "y": 1}).to_csv(index=False)
    path = tmp_path / f"out.{suffix}"
    write_in_chunks(path, read_text(text, sequence="=id"))
    with path.open(newline="") as file:
        rows = list(csv.reader(file, delimiter=separator))
    expected = ["'=id", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "-7", ids[-1]]
    assert [row[0] for row in rows] == expected
    assert rows[1][3] == "-1"


def test_the_users_names_win_a_clash(read_text, tmp_path):
    data = read_text("mean_a,step,y\nr,5,1\n", sequence="mean_a", time="step", first_dt=1)
    write_in_chunks(tmp_path / "out.csv", data)
    assert (tmp_path / "out.csv").read_text().startswith("mean_a,step,step_,mean__a,mean__b,")


def test_refusals_leave_nothing(read_text, tmp_path):
    data, path = read_text(LOG), tmp_path / "out.csv"
    with pytest.raises(FileError, match="it is the input"):
        write_in_chunks(tmp_path / "log.csv", data)
    for shape, message in [
        ((1, 3), "2 of 5 time steps were not written"),
        ((2, 5), r"\(1, time\)"),
    ]:
        with pytest.raises(ValueError, match=message), write_estimates(path, data) as writer:
            writer.write({"ess": torch.ones(shape)})
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
