import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchipf.files import FileError, read_sequences
from torchipf.files.errors import LIMITS

NAN = float("nan")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t,y\r0,1.5\r1,2", [1.5, 2]),
        ("sep=;\nt;y\n0;1,5\n1;2\n", [1.5, 2]),
        ("t y\n0  1.5\n", [1.5]),
        ("t|y\n0|1.5\n1|2\n", [1.5, 2]),
        ("Y,\nlogged, by, the, rig\n\nt,y\n0,1.5\n1,2\n", [1.5, 2]),
        ("# t, y\n0, 1.5\n# restart\n1, 2\n", [1.5, 2]),
        ('t,y,"a\nnote"\n0,"1.5","two\nlines"\n1,2,\n', [1.5, 2]),
        (",t,y\n0,0,1.5\n1,1,2\n", [1.5, 2]),
        ("t;y\n0;1.234,5\n1;−2\n2;1 000\n3;1.000\n", [1234.5, -2, 1000, 1000]),
        ('t,y\n0,"1,234.5"\n1,+2e-1\n', [1234.5, 0.2]),
        ("t;y\n0,5;1,234\n", [1.234]),
        ("t,y\n0,\n1,NA\n2,#N/A\n3,nan\n4,null\n5, \n", [NAN] * 6),
        ("t,y\n0,TRUE\n1,false\n", [1, 0]),
        ("t,Y,y\n0,1,2\n", [2]),
    ],
)
def test_forms(read_text, text, expected):
    assert_array_equal(read_text(text, time="t", first_dt=1).y[:, 0], expected)


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("t;y\n0;2\n1;1,234\n", "line 3.*'1,234'.*decimal", {"decimal": ","}, [2, 1.234]),
        ("t;y\n0;1.234\n", "line 2.*decimal", {"decimal": ","}, [1234]),
        ("y\n1,5\n", "line 2.*separator", {"separator": ";"}, [1.5]),
        ("t:y\n0:1.5\n", "no column 'y'", {"separator": ":"}, [1.5]),
        ("y\n1\n\n2\n", "line 3.*empty_rows", {"empty_rows": "missing"}, [1, NAN, 2]),
        ("y,z\n1,1\n,\n\n2,2\n", "line 3.*empty_rows", {"empty_rows": "skip"}, [1, 2]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read_text, text, message, option, expected):
    with pytest.raises(FileError, match=message):
        read_text(text)
    assert_array_equal(read_text(text, **option).y[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,y\n", "no rows"),
        ("t,yy\n0,1\n", "no column 'y'. Did you mean 'yy'"),
        ("y,y\n0,1\n", "2 columns that match"),
        ("t,y\n0,1\n1,2,5\n", "line 3: 3 cells"),
        ("t,y,z\n0,1,2\n1,2", "line 3: 2 cells"),
        ('y,note\n1,"open\n2,b\n', "line 2: a quote"),
        ('y,note\n1,"a\nb"\n#DIV/0!,c\n', "line 4.*'#DIV/0!' is not a number"),
        ("t;y\n0;0,5\n1;0.5\n", "line 3.*decimal=','"),
        ("t,y\n0,1e999\n", "line 2.*infinite"),
        ("t,y\n0,1\nTotal,1\n", "line 3.*total"),
        (b"\x1f\x8b\x08\x00" + bytes(range(64)), "compressed, and is damaged"),
        (bytes(range(64)), "not a CSV"),
        ("t,y\n0,1\n".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_mistakes_are_named(read_text, content, message):
    with pytest.raises(FileError, match=message):
        read_text(content)


def test_a_code_page_is_asked_for_only_where_it_matters(read_text):
    content = "lieu,Température\nNîmes,1\n".encode("cp1252")
    assert read_text(content, "température").observation_names == ["Température"]
    with pytest.raises(FileError, match=r"line 2.*encoding"):
        read_text(b"lieu,y\nN\xeemes,1\n", sequence="lieu")
    assert read_text(content, "température", sequence="lieu", encoding="cp1252").ids == ["Nîmes"]
    with pytest.raises(FileError, match=r"line 1.*encoding"):
        read_text("θ,y\n1,2\n".encode("cp1253"), "θ")
    with pytest.raises(FileError, match="no rows"):
        read_text(b"//\t\xe2\t0\n", "#")


def test_numbers_may_name_columns(read_text):
    with pytest.warns(UserWarning, match="header=1, or header=false"):
        assert read_text("0;1\n5;6\n", [1, 0]).y.tolist() == [[6, 5]]
    assert read_text("0;1\n5;6\n", [1, 0], header=1).y.tolist() == [[6, 5]]
    assert read_text("t;0;1\n4;5;6\n", [1, 0]).y.tolist() == [[6, 5]]
    assert read_text("400;500\n5;6\n", [500]).y.tolist() == [[6]]


def test_doubles_are_read_exactly_across_blocks(read_text):
    values = np.random.default_rng(0).standard_cauchy(60_000).tolist()
    text = "t,y\n" + "".join(f"{t},{y!r}\n" for t, y in enumerate(values))
    assert read_text(text).y[:, 0].tolist() == values
    with pytest.raises(FileError, match="line 60002"):
        read_text(text + "0,oops\n")


@pytest.mark.parametrize("unit", LIMITS)
def test_limits(read_text, monkeypatch, unit):
    monkeypatch.setitem(LIMITS, unit, 2)
    with pytest.raises(FileError, match=f"{unit}, over the limit of 2"):
        read_text("t,y,z\n0,1,2\n1,1,2\n2,1,2\n")


@pytest.mark.filterwarnings("ignore:.*looks like")
def test_damaged_text_raises_nothing_but_file_error(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "log.csv", 0
    samples = [
        b'id,t,y\na,1700000000.5,"1.5"\na,1700000001,2\nb,1700000003,\n',
        b"id;t;y\na;2024-01-30 10:00;1,5\na;2024-01-31 10:00;2\n",
    ]
    for _ in range(300):
        content = bytearray(rng.choice(samples))
        for _ in range(2):
            content[rng.randrange(len(content))] = rng.choice(b'\0\xff\n\r",;.-+eE 09:#')
        path.write_bytes(content)
        try:
            read_sequences(path, "y", time="t", sequence="id")
        except FileError:
            refused += 1
    assert 0 < refused < 300
