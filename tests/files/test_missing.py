"""Codes for a missing value, and inputs with gaps."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.files import LOGS
from torchipf.files import FileError, read_sequences

pytestmark = pytest.mark.filterwarnings("error")
NAN = float("nan")


def column(values):
    return "y\n" + "\n".join(map(str, values))


def test_a_code_reads_like_an_empty_cell():
    expected = np.genfromtxt(LOGS / "sentinel_as_empty.csv", delimiter=",", skip_header=1)[:, 1:]
    assert_array_equal(read_sequences(LOGS / "sentinel.csv", "level", missing=-999).y, expected)
    with pytest.warns(UserWarning, match="line 22.*'-999'.*in 3 of 80 rows.*missing=-999$"):
        assert read_sequences(LOGS / "sentinel.csv", "level").y.min() == -999
    assert read_sequences(LOGS / "sentinel.csv", "level", missing=[]).y.min() == -999


def test_infinity_may_be_a_code():
    with pytest.raises(FileError, match=r"line 3.*infinite.*missing=inf$"):
        read_sequences(LOGS / "inf_range.csv", "range")
    for code in ("inf", np.inf):
        data = read_sequences(LOGS / "inf_range.csv", "range", missing=code)
        assert_array_equal(data.y[:, 0], [1.5, NAN, 1.6])


def test_numbers_match_by_value_and_words_in_any_case(read_text, tmp_path):
    data = read_text("t;y\n0;-999,00\n1;mm\n2;1,5\n3;---\n", missing=[-999, "MM", "---"])
    assert_array_equal(data.y[:, 0], [NAN, NAN, 1.5, NAN])
    np.savez(tmp_path / "a.npz", y=np.float32([1, -999.9]))
    assert_array_equal(read_sequences(tmp_path / "a.npz", "y", missing=-999.9).y[:, 0], [1, NAN])


def test_codes_of_one_column_leave_the_others_alone(read_text):
    text = "t,y_0,y_1,x\n0,0,0,0\n1,1,1,1\n"
    data = read_text(text, states="x", time="t", missing={"Y": 0})
    assert_array_equal(data.y, [[NAN, NAN], [1, 1]])
    assert data.states[:, 0].tolist() == [0, 1]
    assert read_text(text, time="t", missing=0).time.tolist() == [0, 1]
    with pytest.raises(FileError, match="no column 'z'"):
        read_text(text, missing={"z": 0})


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([3, 4, 99.9], "99.9"),
        ([0, 5000, -999.25], "-999.25"),
        ([1, 2, -999, -9999], "-9999"),
        ([1, 2, 9.96921e36], "9.96921e\\+36"),
        ([*range(12), -200, -200, -200], "-200"),
    ],
)
def test_a_likely_code_is_named(read_text, values, code):
    with pytest.warns(UserWarning, match=f"missing={code}$"):
        read_text(column(values))


@pytest.mark.parametrize(
    "values", [range(1000), [0, 0, 0, 1, 1, 1], [999, 999], [*range(12), 500], [1, 2, 1e6]]
)
def test_ordinary_values_are_no_codes(read_text, values):
    assert read_text(column(values)).y[:, 0].tolist() == list(values)


def test_an_input_may_be_blank_where_nothing_is_observed(read_text):
    text = "id,y,z,u\na,1,,10\nb,,,\na,,,-1\nb,,2,20\n"
    options = {"inputs": {"u": "u"}, "sequence": "id", "missing": -1}
    assert_array_equal(read_text(text, ["y", "z"], **options).inputs["u"][:, 0], [10, NAN, NAN, 20])
    with pytest.raises(FileError, match=r"line 6, column 'u'.*time step with an observation"):
        read_text(text + "a,,3,\n", ["y", "z"], **options)


def test_an_empty_row_beside_inputs_may_be_a_time_step(read_text):
    text, inputs = "y,u\n1,2\n,\n3,4\n", {"u": "u"}
    with pytest.warns(UserWarning, match="line 3.*empty_rows=missing.*skipped"):
        assert read_text(text, inputs=inputs).y[:, 0].tolist() == [1, 3]
    assert_array_equal(read_text(text, inputs=inputs, empty_rows="missing").y[:, 0], [1, NAN, 3])
