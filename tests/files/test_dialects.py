"""Random tables in random dialects read back equal, or are refused with the option to set."""

import gzip
import lzma
import random
import re
import warnings
from datetime import datetime, timedelta
from itertools import accumulate
from math import isnan, nan

import pytest
from numpy.testing import assert_array_equal

from torchipf.files import FileError, read_sequences

NAMES = ("x", "s", "Range", "wheel_1", "acc[0]", "Température", "speed (m/s)")
COMMENTS = ("# restarted", '# "open', "#", "% x, t; s", "// note")
CLOCKS = {"iso": "%Y-%m-%dT%H:%M:%S", "german": "%d.%m.%Y %H:%M", "two": "%Y-%m-%d\0%H:%M"}
OPTION = re.compile(r"\b(separator|header|decimal|encoding|date_format)\b")


class Log:
    """A random table, its text in a random dialect, and the options that describe that."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.separator = rng.choice(",;\t| ")
        self.decimal = "." if self.separator == "," else rng.choice("..,")
        self.encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
        self.gap = rng.choice(["NaN", "NA", "-999", "MM", *[""] * (self.separator != " ")])
        self.clock = rng.choice([None, None, *CLOCKS])
        self.header = rng.choice(["", "", "# ", "#", "% ", None])
        self.quoting = rng.random() < 0.2 and not self.header

        names = rng.sample(NAMES, rng.randint(1, 4))
        self.minutes = list(accumulate(rng.randint(1, 900) for _ in range(rng.choice([2, 5, 30]))))
        self.values = [[self._value() for _ in names] for _ in self.minutes]
        times = ["date", "t"] if self.clock == "two" else ["t"]
        self.names = times + names
        columns = list(range(len(self.names))) if self.header is None else self.names
        self.choice = {"time": columns[: len(times)], "observations": columns[len(times) :]}
        self.choice["missing"] = self.gap

        self.lines = rng.sample(["Rig 7, second run", "", *COMMENTS], rng.choice([0, 0, 2]))
        self.options = {"separator": self.separator, "decimal": self.decimal, "header": False}
        if self.header is None:
            self.lines = [line for line in self.lines if not line.startswith("Rig")]
        else:
            self.lines.append(self.header + self._line(self.names))
            self.options["header"] = len(self.lines)
            for _ in range(rng.choice([0, 0, 1, 2])):
                self.lines.append(self._line(rng.choices(["m", "1/s", "14n"], k=len(self.names))))
        for minute, row in zip(self.minutes, self.values, strict=True):
            self.lines.append(self._line([*self._time(minute), *map(self._number, row)]))
            if rng.random() < 0.1:
                self.lines.append(rng.choice(["", "#" + self.lines[-1], *COMMENTS]))

    def _value(self):
        rng = self.rng
        return nan if rng.random() < 0.15 else round(rng.gauss(0, 30), rng.choice([0, 1, 3, 12]))

    def _number(self, value):
        if isnan(value):
            return self.gap
        return self.rng.choice([repr(value), f"{value:.17e}"]).replace(".", self.decimal)

    def _time(self, minute):
        if self.clock is None:
            return [str(60 * minute)]
        moment = datetime(2024, 2, 28) + timedelta(minutes=minute)
        return [moment.strftime(form) for form in CLOCKS[self.clock].split("\0")]

    def _line(self, cells):
        rng, blanks = self.rng, self.separator == " "
        cells = [
            f'"{cell}"' if self.quoting or (blanks and " " in cell) else cell for cell in cells
        ]
        parts = [" ", "   ", "\t", " \t", "\t\t"] if blanks else [self.separator]
        parts += [f"{self.separator} "]
        line = cells[0] + "".join(rng.choice(parts) + cell for cell in cells[1:])
        return rng.choice(["", "", " "]) + line + rng.choice(["", *parts] if blanks else [""])

    def save(self, path):
        end = self.rng.choice(["\n", "\r\n", "\r"])
        content = (end.join(self.lines) + self.rng.choice([end, ""])).encode(self.encoding)
        path.write_bytes(self.rng.choice([bytes] * 8 + [gzip.compress, lzma.compress])(content))

    def check(self, path, **options):
        with warnings.catch_warnings(action="error"):
            data = read_sequences(path, **self.choice, **options)
        assert_array_equal(data.y, self.values, err_msg="\n".join(self.lines))
        assert data.time.diff().tolist() == [
            60 * (b - a) for a, b in zip(self.minutes, self.minutes[1:], strict=False)
        ]


@pytest.mark.slow
def test_random_tables_in_random_dialects(tmp_path):
    path, refused = tmp_path / "log", 0
    for log in map(Log, range(150)):
        log.save(path)
        try:
            log.check(path)
        except FileError as error:
            refused += 1
            assert OPTION.search(str(error)), "\n".join(log.lines)
            log.check(path, **log.options)
    assert refused <= 5
