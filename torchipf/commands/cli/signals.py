"""Ctrl-C and SIGTERM as one exception, so that both clean up on their way out."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_WORDS: dict[int, str] = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}


class Stopped(BaseException):
    """A signal ended the work. Lightning would turn a `KeyboardInterrupt` into the status 1."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number, self.status, self.advice = number, 128 + number, ""

    def __str__(self) -> str:
        return _WORDS[self.number]


@contextmanager
def stopping() -> Iterator[None]:
    """Raise `Stopped` wherever a signal finds the block."""

    def stop(number: int) -> None:
        raise Stopped(number)

    with _handled_by(stop):
        yield


@contextmanager
def recording() -> Iterator[list[int]]:
    """Yield a list that gets the first signal's number. Only a second one raises `Stopped`."""
    received: list[int] = []

    def note(number: int) -> None:
        if received:
            raise Stopped(number)
        received.append(number)

    with _handled_by(note):
        yield received


@contextmanager
def postponed() -> Iterator[None]:
    """Raise `Stopped` after the block. An import would swallow it, or abort in compiled code."""
    with recording() as received:
        try:
            yield
        finally:
            if received:
                raise Stopped(received[0])


@contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    with ExitStack() as restore:
        for number in _WORDS if threading.current_thread() is threading.main_thread() else ():
            # A shell has its background jobs ignore Ctrl-C, and None is a handler outside Python.
            if (earlier := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                restore.callback(signal.signal, number, earlier)
                signal.signal(number, lambda number, _: handler(number))
        yield
