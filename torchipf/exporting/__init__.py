"""A bank as C99, with its learned values built in."""

from torchipf.exporting.writer import export

__all__ = ["export"]
