import zipfile

import numpy as np
import pytest
from numpy.lib import format as npy

from torchipf.files import FileError, read_sequences


@pytest.fixture
def read_arrays(tmp_path):
    def read(arrays, observations="y", **options):
        np.savez(tmp_path / "log.npz", **arrays)
        return read_sequences(tmp_path / "log.npz", observations, **options)

    return read


def test_sequences_stored_end_to_end(read_arrays):
    arrays = {
        "y": np.asfortranarray(np.arange(6, dtype=">f4").reshape(3, 2)),
        "id": np.array([b"a", b"b", b"a"]),
        "day": np.array(["2024-01-01", "2024-01-01", "2024-01-03"], "datetime64[D]"),
        "gain": 3,
        "notes": np.array({"unchosen": None}),
        "wide": np.zeros((1, 200_000), bool),
    }
    data = read_arrays(arrays, sequence="id", time="day", time_unit=86400, inputs={"g": "gain"})
    assert data.ids == ["a", "b"]
    assert data.y.tolist() == [[0, 1], [4, 5], [2, 3]]
    assert data.inputs["dt"].tolist() == [[2]] * 3
    assert data.inputs["g"].tolist() == [[3]] * 3


def test_padded_batch(read_arrays):
    y = np.arange(8.0).reshape(2, 2, 2)
    arrays = {"y": y, "t": [0, 5], "id": ["p", "q"], "lengths": [1, 2], "u": [[1, np.nan], [2, 3]]}
    data = read_arrays(arrays, "y_1", time="t", sequence="id", inputs={"u": "u"})
    assert (data.ids, data.lengths.tolist()) == (["p", "q"], [1, 2])
    assert data.y[:, 0].tolist() == [1, 5, 7]
    assert data.inputs["u"][:, 0].tolist() == [1, 2, 3]
    assert data.inputs["dt"][:, 0].tolist() == [5, 5, 5]
    assert read_arrays({"y": y}).pad().y.tolist() == y.tolist()


class Unpicklable:
    def __reduce__(self):
        return pytest.fail, ("the archive was unpickled",)


@pytest.mark.parametrize("observations", ["y", None])
def test_object_arrays_are_refused_without_unpickling(read_arrays, observations):
    ragged = np.array([np.ones(2), np.ones(3), Unpicklable()], object)
    with pytest.raises(FileError, match=r"never unpickled.*np.savez.*\(sequences, time, k\)"):
        read_arrays({"y": ragged}, observations)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": np.ones(3), "u": np.ones(4)}, r"'u' has shape \(4,\), but \(3,\)"),
        ({"y": np.ones((2, 2, 2, 2))}, "'y' has shape"),
        ({"y": 1.0}, r"'y' has shape \(\)"),
        ({"y": np.ones((1, 200_000))}, "at most 100,000 columns"),
        ({"y": np.ones(0)}, "no rows"),
        ({"y": np.ones(3, complex)}, "complex"),
        ({"y": np.ones(3), "lengths": [1, 2]}, "beside `lengths`"),
        ({"y": np.ones((2, 3, 1)), "lengths": [1, 4]}, "from 1 to 3"),
        ({"y": np.array([[[1], [1]], [[np.inf], [1]]])}, "sequence 1, step 0.*infinite"),
    ],
)
def test_mistakes_are_named(read_arrays, arrays, message):
    with pytest.raises(FileError, match=message):
        read_arrays({"u": 0} | arrays, inputs={"u": "u"})


@pytest.mark.parametrize(
    ("descr", "rows", "message"),
    [("<f8", 10**12, "too large"), ("<U1000000", 10**4, "too large"), ("<f8", 5, "damaged")],
)
def test_stated_sizes_are_checked_before_loading(tmp_path, descr, rows, message):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("y.npy", "w") as member:
        npy.write_array_header_1_0(
            member, {"descr": descr, "fortran_order": False, "shape": (rows,)}
        )
    with pytest.raises(FileError, match=message):
        read_sequences(tmp_path / "a.npz", "y")


def test_a_workbook_is_recognised(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(FileError, match="save it as CSV"):
        read_sequences(tmp_path / "a.xlsx", "y")
