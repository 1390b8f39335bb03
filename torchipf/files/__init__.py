"""Read sequences from text, Parquet, NumPy and MATLAB files; write data sets and estimates."""

from torchipf.files.atomic import atomic_output, check_output
from torchipf.files.dataset import write_dataset
from torchipf.files.errors import FileError
from torchipf.files.estimates import EstimateWriter, write_estimates
from torchipf.files.reader import read_sequences
from torchipf.files.sequences import Batch, Sequences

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
