"""Compressed text, NPY files, and formats that are only named."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from tests.files import LOGS
from tests.files.test_npz import Unpicklable
from torchipf.files import FileError, read_sequences
from torchipf.files.errors import LIMITS


def npy(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def test_a_gzipped_log():
    assert read_sequences(LOGS / "log.csv.gz", "level", time="t").y.tolist() == [[1], [2]]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_text_is_read_within_the_limit(read_text, monkeypatch, module):
    content = module.compress(("t;y\n" + "0;1,5\n" * 1000).encode("utf-16"))
    assert read_text(content).y.tolist() == [[1.5]] * 1000
    with pytest.raises(FileError, match="cut short"):
        read_text(content[:-9])
    monkeypatch.setitem(LIMITS, "bytes", 1000)
    with pytest.raises(FileError, match=r"the content of .* is too large"):
        read_text(content)


def test_npy(read_text):
    table = np.array([[0, 5], [2, 6]])
    data = read_text(npy(table), 1, time=0)
    assert (data.y.tolist(), data.inputs["dt"].tolist()) == ([[5], [6]], [[2], [2]])
    assert read_text(npy(np.asfortranarray(table))).y.tolist() == table.tolist()
    for name in ("y", 0):
        assert read_text(npy(table[1]), name).y.tolist() == [[2], [6]]
        assert read_text(npy(table[..., None]), name).pad().y[..., 0].tolist() == table.tolist()
    records = np.array([("a", [1, 2]), ("b", [3, 4])], [("id", "U1"), ("y", "f4", 2)])
    data = read_text(npy(records), sequence="id")
    assert (data.ids, data.y.tolist()) == (["a", "b"], [[1, 2], [3, 4]])


def test_faulty_npy(read_text, monkeypatch):
    with pytest.raises(FileError, match="never unpickled"):
        read_text(npy(np.array([Unpicklable()])))
    with pytest.raises(FileError, match="damaged"):
        read_text(npy(np.ones(9))[:-1])
    monkeypatch.setitem(LIMITS, "values", 8)
    with pytest.raises(FileError, match="too large: 9 values"):
        read_text(npy(np.ones(9)))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM", "7.3.*-v7"),
        (b"# Created by Octave 9.2.0\n# name: y\n# type: scalar\n1\n", "Octave.*-v7"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (b"#ROSBAG V2.0\n\0", "ROS bag"),
        (b'[{"t": 0, "y": 1}]', "JSON"),
        (b'{"t": 0, "y": 1}\n{"t": 1, "y": 2}\n', "JSON"),
        (pickle.dumps(Unpicklable()), "pickle"),
        (gzip.compress(npy(np.ones(2))), "compressed NPY file. Unpack"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(read_text, content, name):
    with pytest.raises(FileError, match=name):
        read_text(content)


def test_other_formats_are_named_as_their_libraries_write_them(tmp_path):
    pd.DataFrame({"y": [1]}).to_feather(tmp_path / "Feather")
    with closing(sqlite3.connect(tmp_path / "SQLite")) as database:
        database.execute("create table log (y)")
    with tarfile.open(tmp_path / "tar", "w:gz") as archive:
        archive.add(LOGS / "units_row.csv", "log.csv")
    with zipfile.ZipFile(tmp_path / "ZIP", "w") as archive:
        archive.write(LOGS / "units_row.csv", "log.csv")
    for name in ("Feather", "SQLite", "tar", "ZIP"):
        with pytest.raises(FileError, match=f" is an? .*{name}"):
            read_sequences(tmp_path / name, "y")


def test_a_title_in_json_is_only_a_title(read_text):
    assert read_text('{"rate": 5}\nt,y\n0,1\n').y.tolist() == [[1]]
