import pytest

from torchipf.files import read_sequences


@pytest.fixture
def read_text(tmp_path):
    """Save text or bytes as log.csv, and read it."""

    def read(content, observations="y", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sequences(path, observations, **options)

    return read
