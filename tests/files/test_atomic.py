import subprocess
import sys

import pytest

from torchipf.files import FileError, atomic_output


def test_the_file_appears_only_when_whole(tmp_path):
    path = tmp_path / "new" / "epoch=1-step=2.ckpt"
    with atomic_output(path) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".ckpt"
        assert not path.exists()
    assert path.read_text() == "new"
    assert list(path.parent.iterdir()) == [path]


def test_an_interruption_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "out.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_and_permissions_of_the_output_stay(tmp_path):
    path, link = tmp_path / "private", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_output(link) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["log.csv", "soft.csv", "hard.csv", "absent/../log.csv"])
def test_an_input_is_never_replaced(tmp_path, name):
    source = tmp_path / "log.csv"
    source.write_text("data")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    with (
        pytest.raises(FileError, match="it is the input"),
        atomic_output(tmp_path / name, protect=[source]) as temporary,
    ):
        temporary.write_text("estimates")
    assert source.read_text() == "data"


@pytest.mark.parametrize("name", [".", "file/below"])
def test_unwritable_paths(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match="cannot write"), atomic_output(tmp_path / name):
        pass


@pytest.mark.slow
def test_the_package_does_not_import_pandas():
    code = "import sys, torchipf.files; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
