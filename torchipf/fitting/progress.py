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
        self._deadline = monotonic() + (max_seconds or math.inf)
        self._is_timed = False
        interval = _ON_A_TERMINAL if sys.stderr and sys.stderr.isatty() else _IN_A_FILE
        self._bar = tqdm(
            bar_format="fitting: {n:,} runs in {elapsed}{postfix}",
            delay=max(_SILENT, interval),
            mininterval=interval,
            maxinterval=math.inf,
            miniters=1,
            leave=False,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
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
        if self._is_timed and monotonic() > self._deadline:
            raise OutOfTime

    def count_a_run(self) -> None:
        self.check()
        self.runs += 1
        self._bar.update()

    def show(self, text: str) -> None:
        self._bar.set_postfix_str(text, refresh=False)
