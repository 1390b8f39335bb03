"""What a long fit shows as it goes, and the clock that may end it."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from tqdm import tqdm

# In seconds. A short fit shows nothing, and a log file gets few lines.
_SILENT, _ON_A_TERMINAL, _IN_A_FILE = 10.0, 0.5, 30.0


class OutOfTime(Exception):
    """A search catches this, and ends with the best values that it has."""


class Progress:
    """Counts the runs of a fit, and raises `OutOfTime` in the first that comes too late."""

    def __init__(self, max_seconds: float | None) -> None:
        self.runs, self.is_cut_short = 0, False
        self._start, self._is_timed, self._text = monotonic(), False, ""
        self._deadline = self._start + (max_seconds or math.inf)
        self._interval = _ON_A_TERMINAL if sys.stderr and sys.stderr.isatty() else _IN_A_FILE
        self._due = self._start + max(_SILENT, self._interval)
        # It is made only once it is due, since any message would draw a bar that is merely delayed.
        self._bar: tqdm | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def within(self, fraction: float) -> Iterator[None]:
        """The block may take a fraction of the time that is left."""
        deadline, now = self._deadline, monotonic()
        self._deadline = now + fraction * (deadline - now)
        try:
            yield
        finally:
            self._deadline = deadline

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Leave the block once time is up. What lies outside such a block is always done."""
        self._is_timed = True
        try:
            yield
        except OutOfTime:
            self.is_cut_short = True
        finally:
            self._is_timed = False

    def check(self) -> None:
        if (now := monotonic()) > self._deadline and self._is_timed:
            raise OutOfTime
        if now >= self._due:
            if self._bar is None:
                self._bar = tqdm(bar_format="{desc}", leave=False)
            self._due, elapsed = now + self._interval, tqdm.format_interval(now - self._start)
            self._bar.set_description_str(f"fitting: {self.runs:,} runs in {elapsed}{self._text}")

    def count_a_run(self) -> None:
        self.check()
        self.runs += 1

    def show(self, text: str) -> None:
        self._text = f", {text}"
