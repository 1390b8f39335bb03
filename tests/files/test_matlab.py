import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import loadmat, savemat

from torchipf.files import FileError, read_sequences
from torchipf.files.errors import LIMITS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read_variables(tmp_path):
    def read(variables, observations="y", saving=None, **options):
        savemat(tmp_path / "log.mat", variables, **saving or {})
        return read_sequences(tmp_path / "log.mat", observations, **options)

    return read


@pytest.mark.parametrize(
    "saving", [{"oned_as": "column"}, {"do_compression": True}, {"format": "4"}]
)
def test_vectors_matrices_and_scalars(read_variables, saving):
    variables = {"y": [[1, 2], [3, 4], [5, 6]], "t": [0.0, 1, 3], "gain": 7.0, "note": "unchosen"}
    data = read_variables(variables, saving=saving, time="t", inputs={"u": ["gain", "y_1"]})
    assert data.y.tolist() == variables["y"]
    assert data.inputs["u"].tolist() == [[7, 2], [7, 4], [7, 6]]
    assert data.inputs["dt"].tolist() == [[1], [1], [2]]


def test_a_field_needs_its_struct_only_where_two_share_its_name(read_variables):
    variables = {"a": {"y": [1, 2], "inner": {"z": [5, 6]}}, "b": {"y": [3, 4]}}
    data = read_variables(variables, ["b.y", "z", "a.inner.z"])
    assert data.y.tolist() == [[3, 5, 5], [4, 6, 6]]
    with pytest.raises(FileError, match=r"no column 'y'.*'a.y'.*'b.y'"):
        read_variables(variables)


def test_an_array_of_structs_has_a_time_step_for_each(read_variables):
    steps = np.array([("a", 1), ("bc", 2.5), ("a", 3)], [("id", object), ("y", object)])
    data = read_variables({"log": steps}, sequence="id")
    assert (data.ids, data.y[:, 0].tolist()) == (["a", "bc"], [1, 3, 2.5])


def test_three_axes_are_padded_sequences(read_variables):
    y = np.arange(6.0).reshape(2, 3, 1)
    assert read_variables({"y": y, "lengths": [3, 1]}).y[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones((2, 3)), r"'t' has shape \(3,\).*a row for each time step"),
        (np.array([np.ones(2), np.ones(3), "a"], object), "holds objects.*full vectors"),
        (sparse.eye(3, format="csc"), "holds objects.*full vectors"),
        (np.ones(3) * 1j, "complex"),
    ],
)
def test_mistakes_are_named(read_variables, y, message):
    with pytest.raises(FileError, match=message):
        read_variables({"y": y, "t": [0, 1, 2]}, time="t")


def test_a_table_is_refused_with_the_way_out(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    path = tmp_path / "log.mat"
    savemat(path, {"y": 1.0})
    opaque = element(6, struct.pack("<II", 17, 0))
    opaque += b"".join(element(1, text) for text in (b"T", b"MCOS", b"table"))
    path.write_bytes(path.read_bytes() + element(14, opaque + path.read_bytes()[128:]))
    with pytest.raises(FileError, match=r"'T' holds objects.*table2struct"):
        read_sequences(path, "T")


def test_the_expanded_size_is_checked_and_damage_is_named(read_variables, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(FileError, match=r"content of .* too large"):
        patch.setitem(LIMITS, "bytes", 10_000)
        read_variables({"s": {"y": np.zeros(10_000)}}, saving={"do_compression": True})
    path = tmp_path / "log.mat"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match="damaged"):
        read_sequences(path, "y")


def test_emps(shared_data):
    path = shared_data("emps.mat")
    data, stored = (
        read_sequences(path, "qm", inputs={"u": ["vir", "gtau"]}, time="t"),
        loadmat(path),
    )
    assert data.lengths.tolist() == [24_841]
    assert_array_equal(data.y, stored["qm"])
    assert_array_equal(data.inputs["u"].prod(1, keepdim=True), stored["vir"] * stored["gtau"])
    assert_allclose(data.inputs["dt"], 0.001, rtol=1e-3)


def test_battery(shared_data):
    path = shared_data("battery_us06.mat")
    stored = loadmat(path, simplify_cells=True)["meas"]
    data = read_sequences(path, "voltage", inputs={"u": "meas.Current"}, time="Time", states="Ah")
    assert_array_equal(data.y[:, 0], stored["Voltage"])
    assert_array_equal(data.inputs["u"][:, 0], stored["Current"])
    assert_array_equal(data.inputs["dt"][1:, 0], np.diff(stored["Time"]))
    assert abs(read_sequences(path, "voltage", time="TimeStamp").time - data.time).max() < 1.5


def test_broad(shared_data):
    path = shared_data("broad/02_undisturbed_slow_rotation_B.mat")
    inputs, stored = {"gyro": "imu_gyr", "moving": "movement"}, loadmat(path)
    data = read_sequences(path, ["imu_acc", "imu_mag"], inputs=inputs, states="opt_quat")
    assert_array_equal(data.y, np.hstack([stored["imu_acc"], stored["imu_mag"]]))
    assert_array_equal(data.states, stored["opt_quat"])
    for name, variable in inputs.items():
        assert_array_equal(data.inputs[name], stored[variable])
