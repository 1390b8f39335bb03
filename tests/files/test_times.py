import numpy as np
import pytest
import torch

from tests.files import LOGS
from torchipf.files import FileError, read_sequences, write_estimates


@pytest.fixture
def dt(read_text):
    def read(*times, **options):
        text = "t\ty\n" + "".join(f"{time}\t1\n" for time in times)
        return read_text(text, time="t", **options).inputs["dt"][:, 0].tolist()

    return read


def test_epoch_times_survive_float32(read_text):
    text = "\ufefft,y\n1700000000000,1\n1700000000100,\n"
    batch = read_text(text, time="t").pad(dtype=torch.float32)
    assert batch.inputs["dt"].dtype == torch.float32
    assert batch.inputs["dt"].flatten().tolist() == [100, 100]
    assert batch.y.isnan().flatten().tolist() == [False, True]
    with pytest.raises(FileError, match=r"line 4.*earlier than '1700000000100' on line 3"):
        read_text(text + "1700000000050,2\n", time="t")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (("1700000000000000001", "1700000000000000004"), 3),
        (("1700000000.1", "1700000000.2"), 0.1),
        (("1700000000000,25", "1700000000000,35"), 0.1),
        (("1.7e9", "1.700000000500000000e+09"), 0.5),
        (("1700000000.0000000001", "1700000001"), 1),
        (("1e-999999999", "1700000000"), 1.7e9),
        (("-0,5", "0,25"), 0.75),
        (("2024-02-28", "2024-03-01"), 2 * 86400),
        (("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00"), 3600),
        (("2024-01-01 00:00:00", "2024-01-01 00:00:00.000000001"), 1e-9),
        (("01.02.2024 10:00", "02.02.2024 10:01"), 86460),
        (("12/01/2024", "13/01/2024"), 86400),
        (("1/12/2024 11:00 PM", "1/13/2024 1:00 AM"), 7200),
        (("31 Jan 2024", "1 Feb 2024"), 86400),
        (("10:00:00.5", "10:00:01.0"), 0.5),
    ],
)
def test_steps(dt, times, step):
    assert dt(*times) == [step, step]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (("01/02/2024", "01/03/2024"), "line 2.*is ambiguous.*date_format"),
        (("20240131", "20240201"), "line 2.*date_format=%Y%m%d or date_format=number"),
        (("2024-01-01T10:00Z", "2024-01-01T11:00"), "line 3.*time zone"),
        (("2024-01-01", "2024-02-30"), "line 3.*not a date like"),
        (("2024-01-01", "now"), "line 3.*not a date like"),
        (("Monday", "Tuesday"), "line 2.*date_format"),
        (("1", ""), "line 3.*no time"),
        (("1", "soon"), "line 3.*not a number"),
        (("-1e308", "1e308"), "line 2.*too large"),
        (("1",), "first_dt"),
        (("1.7E+12", "1.7E+12", "1.70001E+12"), "line 3.*lost digits"),
    ],
)
def test_refusals(dt, times, message):
    with pytest.raises(FileError, match=message):
        dt(*times)


def test_options(dt):
    assert dt("01/02/2024", "01/03/2024", date_format="%d/%m/%Y", time_unit=86400) == [29, 29]
    assert dt(20240131, 20240201, date_format="%Y%m%d") == [86400, 86400]
    assert dt(20240131, 20240201, date_format="number") == [70, 70]
    assert dt(1000, 1500, time_unit=1000, first_dt=2) == [2, 0.5]
    for form in ("%Q", "%Y%Y"):
        with pytest.raises(FileError, match="date_format"):
            dt(1, 2, date_format=form)


def test_first_step_is_the_sequences_own(read_text):
    text = "id,t,y\na,5,1\nb,0,1\na,5,1\nb,4,1\na,7,1\nc,9,1\n"
    data = read_text(text, time="t", sequence="id")
    assert data.inputs["dt"][:, 0].tolist() == [2, 0, 2, 4, 4, 3]
    assert data.time.tolist() == [5, 5, 7, 0, 4, 9]


def test_a_given_dt_stays(read_text):
    data = read_text("t,h,y\n0,7,1\n1,8,1\n", time="t", inputs={"dt": "h"})
    assert data.inputs["dt"].tolist() == [[7], [8]]


def test_float32_epoch_times_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.float32(1.7e9 + np.arange(200)), y=np.ones(200))
    with pytest.raises(FileError, match="lost digits"):
        read_sequences(tmp_path / "a.npz", "y", time="t")


def test_a_clock_of_hours_and_minutes():
    data = read_sequences(LOGS / "clock_hh_mm.csv", "level", time="clock")
    assert data.inputs["dt"].tolist() == [[60]] * 3


def test_a_date_and_a_clock_in_two_columns(tmp_path):
    path = LOGS / "date_and_clock_columns.csv"
    with pytest.raises(FileError, match=r"line 3.*midnight.*time=\[DATE,CLOCK\]"):
        read_sequences(path, "level", time="clock")
    with pytest.raises(FileError, match=r"line 2.*not a date and then a clock"):
        read_sequences(path, "level", time=["clock", "date"])
    data = read_sequences(path, "level", time=["date", "clock"])
    assert data.inputs["dt"].tolist() == [[60]] * 3

    with write_estimates(tmp_path / "out.csv", data, horizon=1) as writer:
        writer.write({"mean": data.pad().y})
        writer.write_forecast({"mean": torch.zeros(1, 1, 1)})
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[-2:] == ["2024-05-02,00:01:00,2,1.7,1", ",,3,0,1"]


def test_a_time_in_many_columns_needs_its_format(read_text):
    text, time = "#YY MM DD hh y\n2024 02 28 23 1\n2024 03 01 00 2\n", ["YY", "MM", "DD", "hh"]
    with pytest.raises(FileError, match="date_format"):
        read_text(text, time=time)
    data = read_text(text, time=time, date_format="%Y %m %d %H", time_unit=3600)
    assert data.inputs["dt"].tolist() == [[25]] * 2
