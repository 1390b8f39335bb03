"""The error for a user's mistake, and the size limits that raise it."""

LIMITS = {
    "bytes": 4 * 2**30,
    "values": 250_000_000,
    "columns": 100_000,
    "characters in a line": 4_000_000,
}


class FileError(ValueError):
    """A file, a path or a file option is at fault. The message is complete without a traceback."""


def check_size(subject: object, size: int, unit: str) -> None:
    """Refuse a size that is past the limit for its unit."""
    if size > LIMITS[unit]:
        raise FileError(
            f"{subject} is too large: {size:,} {unit}, over the limit of {LIMITS[unit]:,}"
        )
