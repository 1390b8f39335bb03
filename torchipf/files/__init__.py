"""Read sequences from text, Parquet, NumPy and MATLAB files; write data sets and estimates."""

from torchipf.files.errors import FileError
from torchipf.files.reader import read_sequences
from torchipf.files.sequences import Batch, Sequences
from torchipf.files.writers import (
    EstimateWriter,
    atomic_output,
    check_output,
    write_dataset,
    write_estimates,
)

__all__ = [
    "Batch",
    "EstimateWriter",
    "FileError",
    "Sequences",
    "atomic_output",
    "check_output",
    "read_sequences",
    "write_dataset",
    "write_estimates",
]
