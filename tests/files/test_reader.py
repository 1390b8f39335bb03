import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from omegaconf import OmegaConf

from torchipf.files import FileError, read_sequences

NAN = float("nan")
INTERLEAVED = "id,y,u,x\n007,1,10,\n7b,2,20,0.2\n007,,30,0.3\n007,4,40,0.4\n"
LABYRINTH = {
    "observations": ["range"],
    "inputs": {"u": ["wheel_1", "wheel_2"], "anchor": ["anchor_x", "anchor_y"]},
    "states": ["true_x", "true_y"],
    "time": "time",
}


def european(text):
    return text.replace(",", ";").replace(".", ",")


def loose_header(text):
    header, rows = text.split("\n", 1)
    return header.title().replace("_", " ").replace(",", " , ") + "\n" + rows


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.replace("anchor_id", "balise n°").encode("cp1252"),
    "decimal commas": lambda text: european(text).encode(),
    "case and spaces": lambda text: loose_header(text).encode(),
    "title": lambda text: f"Labyrinth, range and time\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,,,,,\n", 500).encode(),
    "trailing separators": lambda text: text.replace("\n", ",,\n").encode(),
    "all at once": lambda text: (
        european(f"Données,,\n\n{loose_header(text)}").replace("\n", ";\r\n").encode("cp1252")
    ),
}


@pytest.mark.parametrize("form", [*FORMS, "Parquet", "NPZ"])
def test_labyrinth_in_every_form(shared_data, tmp_path, form):
    clean, path = shared_data("labyrinth_uwb.csv"), tmp_path / "données (1),a=b.npz"
    frame = pd.DataFrame(np.genfromtxt(clean, delimiter=",", names=True))
    if form == "Parquet":
        frame.to_parquet(path)
    elif form == "NPZ":
        np.savez_compressed(path, **frame)
    else:
        path.write_bytes(FORMS[form](clean.read_text()))
    data = read_sequences(path, **LABYRINTH)
    steps = np.diff(frame["time"])
    assert data.lengths.tolist() == [7273]
    assert_array_equal(data.y, frame[["range"]])
    assert_array_equal(data.states, frame[["true_x", "true_y"]])
    assert_array_equal(data.inputs["dt"][:, 0], [steps[0], *steps])
    for name, columns in LABYRINTH["inputs"].items():
        assert_array_equal(data.inputs[name], frame[columns])


def test_cascaded_tanks(shared_data):
    path = shared_data("cascaded_tanks.csv")
    data = read_sequences(path, "yEst", inputs={"u": "uEst"}, states="Ts")
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 2))
    assert_array_equal(torch.cat([data.inputs["u"], data.y], 1), expected)
    assert_array_equal(data.states[:, 0], [4] + [NAN] * 1023)
    with pytest.raises(FileError, match=r"line 3, column 'Ts'.*input is needed at every time step"):
        read_sequences(path, "yEst", inputs={"dt": "Ts"})


def test_interleaved_sequences_are_padded(read_text):
    config = OmegaConf.create({"inputs": {"u": ["u"]}, "states": ["x"], "sequence": "id"})
    data = read_text(INTERLEAVED, **config)
    assert data.ids == ["007", "7b"]
    y, inputs, lengths, states = data.pad()
    assert lengths.tolist() == [3, 1]
    assert_array_equal(y[..., 0], [[1, NAN, 4], [2, NAN, NAN]])
    assert_array_equal(inputs["u"][..., 0], [[10, 30, 40], [20, 20, 20]])
    assert_array_equal(states[..., 0], [[NAN, 0.3, 0.4], [0.2, NAN, NAN]])

    window = data.pad([1, 0], 2, 10)
    assert window.lengths.tolist() == [0, 1]
    assert_array_equal(window.y[..., 0], [[NAN], [4]])
    assert_array_equal(data.y[:, 0], [1, NAN, 4, 2])


def test_very_unequal_lengths_are_stored_without_padding(read_text):
    rows = "long,1\n" * 20_000 + "".join(f"{index},2\n" for index in range(20_000))
    data = read_text("id,y\n" + rows, sequence="id")
    assert data.y.shape == (40_000, 1)
    assert data.pad([5, 6]).y.shape == (2, 1, 1)
    with pytest.raises(FileError, match="20,001 sequences padded to 20,000 steps is too large"):
        data.pad()


def test_observations_are_never_guessed(read_text):
    with pytest.raises(FileError, match=r"observations=.*'t', 'y_0'"):
        read_text("t,y_0\n0,1\n", None)


def test_a_name_stands_for_its_numbered_columns(read_text):
    assert read_text("y_1,y_0\n1,2\n").y.tolist() == [[2, 1]]


def test_doubtful_ids(read_text):
    with pytest.warns(UserWarning, match="line 3.*'North' looks like 'north'"):
        assert len(read_text("id,y\nnorth,1\nNorth,2\n", sequence="id")) == 2
    with pytest.raises(FileError, match=r"line 3.*no sequence id"):
        read_text("id,y\nnorth,1\n,2\n", sequence="id")


@pytest.mark.parametrize(
    "option",
    [
        {"first_dt": -1},
        {"time_unit": "s"},
        {"separator": ";;"},
        {"decimal": "comma"},
        {"empty_rows": "drop"},
        {"encoding": "ansi-ish"},
        {"encoding": "a\0"},
        {"encoding": "hex"},
        {"header": "none"},
        {"inputs": ["u"]},
        {"inputs": {"u": []}},
    ],
)
def test_bad_options_are_named(read_text, option):
    with pytest.raises(FileError, match=f"^{next(iter(option))}"):
        read_text(INTERLEAVED, **option)


@pytest.mark.parametrize("path", ["absent.csv", "~absent.csv", ".", "x" * 300])
def test_unreadable_paths(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileError, match="cannot read"):
        read_sequences(path, "y")
