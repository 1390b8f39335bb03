"""Parquet files, measured before they are expanded."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchipf.files.errors import FileError, check_size, damage
from torchipf.files.table import Header, Selection, Table, is_text, quoted

_FAULTS = (pa.ArrowException, OSError, UnicodeError, KeyError)


def read_parquet(path: Path, selection: Selection) -> Table:
    """Read the chosen columns."""
    with damage(path, "Parquet", _FAULTS), path.open("rb") as file:
        source = pq.ParquetFile(file)
        selection = selection.resolve(Header(path, source.schema_arrow.names))
        repeated = _check_metadata(path, source, selection.names)
        table = pq.ParquetFile(file, read_dictionary=repeated).read(selection.names)
        check_size(path, sum(map(_expanded_bytes, table.columns)), "bytes")
        columns = {name: _expanded(table[name]) for name in selection.names}
    return Table(path, selection, columns)


def _check_metadata(path: Path, source: pq.ParquetFile, names: list[str]) -> list[str]:
    """Check the sizes, and list the columns whose values are stored once and repeated."""
    metadata, schema, chosen = source.metadata, source.schema_arrow, set(names)
    check_size(path, metadata.num_rows * len(names), "values")
    for name in names:
        if pa.types.is_nested(kind := schema.field(name).type):
            raise FileError(f"{path}: column {quoted(name)} holds {kind}; expected one value a row")
    indices = [i for i in range(metadata.num_columns) if source.schema.column(i).path in chosen]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = [group.column(index) for group in groups for index in indices]
    check_size(path, sum(part.total_uncompressed_size for part in parts), "bytes")
    fixed_width = sum(source.schema.column(index).length for index in indices)
    check_size(path, metadata.num_rows * fixed_width, "bytes")
    # Text stored as differences states no size, so it is measured in small batches and dropped.
    total = 0
    for name in {part.path_in_schema for part in parts if "DELTA_BYTE_ARRAY" in part.encodings}:
        for batch in source.iter_batches(64, columns=[name]):
            total += batch.nbytes
            check_size(path, total, "bytes")
    return list({part.path_in_schema for part in parts if part.has_dictionary_page})


def _expanded_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(pc.sum(part).as_py() or 0 for part in lengths)


def _expanded(column: pa.ChunkedArray) -> pa.Array:
    stored_as_text = is_text(column) or column.type in (pa.string_view(), pa.binary())
    if stored_as_text or pa.types.is_dictionary(column.type):
        column = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
    return column.combine_chunks()
