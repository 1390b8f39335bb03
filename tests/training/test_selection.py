import pytest

from tests.training.models import driven
from torchipf.config.sources import read_for


@pytest.fixture
def read(tmp_path):
    """Two sequences that interleave. In line k of the file, y and u are k."""
    lines = "".join(f"{name},{k},{k},{k}\n" for k, name in enumerate("ababaa"))
    (tmp_path / "log.csv").write_text(f"id,time,y,u\n{lines}")
    columns = {"observations": "y", "inputs": {"u": "u"}, "sequence": "id", "time": "time"}
    return lambda **options: read_for(driven(), tmp_path / "log.csv", **columns, **options)


def test_a_range_is_taken_from_each_sequence(read):
    data = read(rows=[1, 3])
    assert data.y.flatten().tolist() == [2, 4, 3] and data.lengths.tolist() == [2, 1]
    assert data.file_rows.tolist() == [0, 2, 1] and data.labels["id"].to_pylist() == list("aab")
    assert read(rows=[2, None]).ids == ["a"]


def test_lags_stay_within_a_sequence_and_reach_before_the_range(read):
    assert read(lags={"u": 1}).inputs["u"].T.tolist() == [[0, 2, 4, 5, 1, 3], [0, 0, 2, 4, 1, 1]]
    assert read(lags={"u": 2}, rows=[3, 4]).inputs["u"].tolist() == [[5, 4, 2]]
