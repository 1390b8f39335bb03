from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from torchipf.files import FileError, read_sequences
from torchipf.files.errors import LIMITS

NAN = float("nan")


def test_column_types(tmp_path):
    frame = pd.DataFrame(
        {
            "id": pd.Categorical(["007", "007"]),
            "pose.x": pd.array([1, None], "Int32"),
            "flag": [True, False],
            "text": ["1.5", None],
            "price": [Decimal("0.25"), None],
            "nothing": [None, None],
        },
        index=pd.date_range("2024-03-31", periods=2, tz="Europe/Berlin", name="t"),
    )
    frame.to_parquet(tmp_path / "a.parquet")
    data = read_sequences(tmp_path / "a.parquet", list(frame)[1:], time="t", sequence="id")
    assert data.ids == ["007"]
    assert_array_equal(data.y, [[1, 1, 1.5, 0.25, NAN], [NAN, 0, NAN, NAN, NAN]])
    assert data.inputs["dt"].tolist() == [[23 * 3600]] * 2


@pytest.mark.parametrize(
    ("column", "message"),
    [([[1.0]], "one value a row"), (pa.array([0], pa.date32()), "not a number"), ([], "no rows")],
)
def test_mistakes_are_named(tmp_path, column, message):
    pq.write_table(pa.table({"y": column}), tmp_path / "a.parquet")
    with pytest.raises(FileError, match=message):
        read_sequences(tmp_path / "a.parquet", "y")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pa.string(), {}),
        (pa.string(), {"use_dictionary": False}),
        (pa.string(), {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
        (pa.binary(1000), {}),
    ],
)
def test_small_files_that_expand_are_refused(tmp_path, monkeypatch, kind, options):
    path = tmp_path / "a.parquet"
    table = pa.table({"y": pa.array(["1" * 1000] * 1000, kind)})
    pq.write_table(table, path, compression="zstd", **options)
    monkeypatch.setitem(LIMITS, "bytes", 100_000)
    assert path.stat().st_size < 100_000
    with pytest.raises(FileError, match="too large"):
        read_sequences(path, "y")


@pytest.mark.parametrize(
    "damage",
    [lambda content: content[:-20], lambda content: content.replace(b"range", b"r\xffnge")],
)
def test_a_damaged_file(tmp_path, damage):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"range": [1.0]}), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FileError, match="damaged"):
        read_sequences(path, "range")
