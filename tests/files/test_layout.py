"""Separators, headers, comments and rows of units."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.files import LOGS
from torchipf.files import FileError, read_sequences, write_estimates

pytestmark = pytest.mark.filterwarnings("error")
NAN = float("nan")


@pytest.mark.parametrize("separator", [None, " "])
@pytest.mark.parametrize(
    ("file", "time", "name", "values", "step"),
    [
        ("hash_header_spaces.txt", "timestamp", "tx", [0.5, 0.6, 0.7], 0.01),
        ("hash_header_trailing_space.txt", "t", "x", [10, 11, 12], 0.1),
    ],
)
def test_blanks_under_a_hash_header(file, time, name, values, step, separator):
    data = read_sequences(LOGS / file, name, time=time, separator=separator)
    assert data.y[:, 0].tolist() == values
    assert_allclose(data.inputs["dt"], step)


@pytest.mark.parametrize(
    "text",
    [
        "  t \t x\ty\n  0 10\t\t100  \n\t1\t11\t101\n",
        "#\tt\tx\ty\n0\t10\t100\n1\t11\t101\n",
        "t\t\tx\ty\n0.000000\t10\t100\n1.000000\t11\t101\n",
        "% x against t, in metres\n% t x y\n0 10 100\n1 11 101\n",
        "%t,x,y\n0,10,100\n1,11,101\n",
        "# t x\n0 10,0\n1 11,0\n",
        "# t x\n0, 10\n1, 11\n",
        "# t x\n0;10,0\n1;11,0\n",
        'Log of x and t\nt "the note" x\n0 "a b" 10\n1 "" 11\n',
        "#,t,x\n7,0,10\n8,1,11\n",
        "#\tt\tx\n7\t0\t10\n8\t1\t11\n",
        "# licence\n" * 500 + "t,x\n0,10\n1,11\n",
    ],
)
def test_the_columns_are_not_shifted(read_text, text):
    data = read_text(text, "x", time="t")
    assert (data.time.tolist(), data.y[:, 0].tolist()) == ([0, 1], [10, 11])


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("header", ["t x y", "t,x,y", "t, x, y", "t\tx\ty", ""])
def test_whatever_numpy_writes(read_text, delimiter, header):
    values, file = np.array([[0, -1.5, 2e-9], [1, NAN, 3]]), io.StringIO()
    np.savetxt(file, values, delimiter=delimiter, header=header, footer="the end")
    data = read_text(file.getvalue(), ["t", "x", "y"] if header else [0, 1, 2])
    assert_array_equal(data.y, values)


def test_a_hash_may_name_a_column_of_row_numbers(read_text):
    assert read_text("# t y\n1 0.0 5\n2 0.1 6\n", separator=" ").y.tolist() == [[5], [6]]
    with pytest.raises(FileError, match="line 2: 3 cells"):
        read_text("# t y\n10 5 7\n20 6 8\n", separator=" ")


def test_a_frame_without_names_as_pandas_writes_it(read_text):
    assert read_text(pd.DataFrame([[5, 6], [7, 8]]).to_csv(), 1).y.tolist() == [[6], [8]]


def test_a_blank_at_the_end_is_a_cell_only_if_no_full_row_has_one(read_text):
    text = pd.DataFrame({"t": [0, 1], "y": [5, NAN]}).to_csv(sep=" ", index=False)
    assert_array_equal(read_text(text).y[:, 0], [5, NAN])
    with pytest.raises(FileError, match="line 3: 2 cells"):
        read_text("t x y\n0 1 2 \n1 2 \n")


@pytest.mark.parametrize("header", [None, False])
def test_columns_without_a_header_go_by_position(header):
    data = read_sequences(LOGS / "headerless.txt", 1, time=0, header=header)
    assert data.time.tolist() == [0.5, 0.6, 0.7]
    assert data.y[:, 0].tolist() == [2.25, 2.5, 2.75]


@pytest.mark.parametrize("separator", ",\t")
def test_a_date_and_its_clock_stay_one_column_without_a_header(read_text, separator):
    assert read_text(f"2024-05-01 10:00{separator}5\n", 1).y.tolist() == [[5]]


def test_a_first_row_that_looks_like_a_header_is_not_dropped():
    path = LOGS / "headerless_drops_first_row.csv"
    with pytest.raises(FileError, match=r"line 1.*header=1, or header=false"):
        read_sequences(path, 1, time=0)
    assert read_sequences(path, 1, time=0, header=False).y[:, 0].tolist() == [1, 1.25, 1.5, 1.75]


@pytest.mark.parametrize(
    ("text", "names", "message", "option", "expected"),
    [
        ("0.5 2\n0.6 3\n", "y", "no header.*header=false", None, None),
        ("0.5 7\n0.6 3\n", 2, "no column '2'. Its columns are '0', '1'", None, None),
        ("0.5 2\n0.6 3\n", 2, "line 1 may be a header of numbers", None, None),
        ("a,1\nb,3\n", 1, "header=1, or header=false", {"header": False}, [1, 3]),
        ("t,y\n0,5\n", 1, "no header that names '1'.*header=false", {"header": False}, [5]),
        ("2024-05-01 9,5\n", 1, "separator=' '", {"separator": " "}, [9.5]),
        ("0,5 1,5\n1,5 2,5\n", 1, "separator=' '", {"separator": " "}, [1.5, 2.5]),
        ("0\t\t5\n1\t\t6\n", 1, "separator=' '", {"separator": " "}, [5, 6]),
        ("#\tx\ty\n0\t5\t\n1\t6\t\n", "x", "separator=' '", {"separator": " "}, [0, 1]),
        ("t\tx\ty\n0\t5\t7\n\t1\t6 8\n", "x", "separator=' '", {"separator": " "}, [5, 6]),
        ("# x versus t\n# t x y\n0 5 7\n", "x", "header=1 or header=2", {"header": 2}, [5]),
        ("# t [s] x [m]\n0 5\n", "x", "2 cells.*header=false", None, None),
        ("# t x\n0 5 7\n", "x", "3 cells.*header=false", None, None),
    ],
)
def test_a_doubtful_layout_names_the_option(read_text, text, names, message, option, expected):
    with pytest.raises(FileError, match=message):
        read_text(text, names)
    if option:
        assert read_text(text, names, **option).y[:, 0].tolist() == expected


def test_the_header_option(read_text):
    assert read_text("t [s] x [m]\n0 5\n1 6\n", 1, header=False).y.tolist() == [[5], [6]]
    assert read_text("rate,5\n" * 200 + "t,y\n0,1\n", header=201).y.tolist() == [[1]]
    with pytest.raises(FileError, match="header is 9, but that line"):
        read_text("t,y\n0,1\n", header=9)
    with pytest.raises(FileError, match=r"header is 0, but must be .* counted from 1"):
        read_text("t,y\n0,1\n", header=0)


def test_a_commented_out_line_is_no_time_step():
    assert read_sequences(LOGS / "commented_out_row.csv", "level").y[:, 0].tolist() == [1, 1.2]


@pytest.mark.parametrize("comment", ["#y,t", '#,"open', "  # a,b,c,d", "%1,9", "//1,9", "#Total,9"])
def test_comments_hold_anything(read_text, comment):
    text = f"{comment}\nt,y\n{comment}\n0,1\n{comment}\n2,3\n{comment}"
    assert read_text(text).y[:, 0].tolist() == [1, 3]


def test_cells_that_only_look_like_comments(read_text):
    assert_array_equal(read_text("y,t\n#N/A,0\n1,1\n").y[:, 0], [NAN, 1])
    assert read_text('y,note\n1,"a\n#b"\n2,c\n').y[:, 0].tolist() == [1, 2]
    assert read_text("t\tnote\ty\n\t#3\t1\n").y.tolist() == [[1]]
    assert read_text("id,y\n#1,5\n# a, b\n#2,6\n", sequence="id").ids == ["#1", "#2"]
    with pytest.warns(UserWarning, match="line 2 may be a comment.*skipped"):
        assert read_text("id,y\n#1,5\nb,6\n", sequence="id").ids == ["b"]
    with pytest.warns(UserWarning, match="line 2 may be a comment.*read"):
        assert read_text("id,y\n#1,5\n").y.tolist() == [[5]]


def test_an_id_is_not_written_as_a_comment(read_text, tmp_path):
    data = read_text('id,y\n"#1",5\nb,6\n', sequence="id")
    with write_estimates(tmp_path / "out.csv", data) as writer:
        writer.write({"mean": data.pad().y})
    assert read_sequences(tmp_path / "out.csv", "mean", sequence="id").ids == ["#1", "b"]


def test_a_row_of_units():
    data = read_sequences(LOGS / "units_row.csv", "level", time="t")
    assert (data.time.tolist(), data.y[:, 0].tolist()) == ([0, 1], [1.5, 1.6])


@pytest.mark.parametrize(
    "text",
    [
        '"TOA5","rig","CR1000","7"\n"t","n","y"\n"TS","RN","m"\n"","","Avg"\n0,0,1\n1,1,2\n',
        "# a gauge\nsite\tt\ty\n5s\t20d\t14n\nA\t0\t1\nA\t1\t2\n",
        "#t y\n#s m\n0 1\n1 2\n",
        "t y\n[s] [deg C]\n\n0 1\n1 2\n",
        "t,y,ratio\nseconds since 1970-01-01,m/s^2,1\n0,1,1\n1,2,1\n",
        "t;y\n;1/s\n0;1\n1;2\n",
    ],
)
def test_units_as_loggers_write_them(read_text, text):
    assert read_text(text, time="t").y[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    "text", ["t,y\n0,ERR\n1,2\n", "id,y\na,ERR\na,2\n", "t,y\nNA,ERR\n1,2\n2,ERR\n"]
)
def test_a_faulty_first_time_step_is_not_taken_for_units(read_text, text):
    with pytest.raises(FileError, match=r"line 2.*'ERR' is not a number.*missing='ERR'"):
        read_text(text)
    assert_array_equal(read_text(text, missing="err").y[:2, 0], [NAN, 2])


def test_a_number_in_any_spelling_is_no_unit(read_text):
    assert read_text("y\n1 000\n2\n").y.tolist() == [[1000], [2]]
    assert read_text("y\n−1e−3\n2\n").y.tolist() == [[-0.001], [2]]
    with pytest.raises(FileError, match=r"line 2.*'<0.1'"):
        read_text("y\n<0.1\n2\n")


def test_an_id_above_numeric_ids_is_no_unit(read_text):
    assert read_text("id,y\na,1\n7,2\n8,3\n", sequence="id").ids == ["a", "7", "8"]
