"""The libraries on disk, and doing without a compiler."""

import logging
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import torchipf as ipf
from tests.textbook import column, scalar
from torchipf.compiler.backends import cache, cpu


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    caplog.set_level(logging.INFO, "torchipf")
    return tmp_path / "torchipf"


def answer(number):
    return cpu.library(f'extern "C" int answer() {{ return {number}; }}', "a test").answer()


def test_a_library_is_compiled_once_and_says_so(folder, caplog):
    assert [answer(1), answer(1)] == [1, 1]
    assert caplog.text.count("Compiling a test") == 1


@pytest.mark.parametrize("fraction", [0, 0.5])
def test_an_empty_or_half_written_library_is_built_again(folder, fraction):
    answer(2)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.unlink()  # The loaded one keeps its own file.
    path.write_bytes(whole[: int(fraction * len(whole))])
    assert answer(2) == 2
    assert path.stat().st_size == len(whole)


def test_a_cache_that_cannot_be_written_gives_way_to_a_private_folder(folder):
    folder.write_text("a file, where even the superuser can make no folder")
    library = cpu.library('extern "C" int answer() { return 3; }', "a test")
    assert library.answer() == 3
    assert os.stat(os.path.dirname(library._name)).st_mode & 0o077 == 0  # noqa: PTH116, PTH120


def test_builds_at_the_same_time_leave_one_whole_library(folder):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, [4] * 4)) == [4] * 4
    assert [path.suffix for path in folder.iterdir()] == [".so"]


def test_the_least_recently_used_library_goes_first(folder, monkeypatch, caplog):
    answer(5), answer(6)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * path.stat().st_size)
    answer(5), answer(7), answer(5)
    assert len(list(folder.iterdir())) == 2
    assert caplog.text.count("Compiling") == 3


def test_without_a_compiler_everything_runs_eagerly(folder, monkeypatch):
    monkeypatch.setenv("CXX", str(folder / "no-such-compiler"))
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    filter = ipf.UKFBank(scalar(dynamics=lambda x: x.clone().clone()))
    assert filter(column(1)).mean.item() == pytest.approx(2 / 3)
    assert "no C++ compiler" in filter.explain(column(1))


def test_a_compiler_that_fails_gives_a_warning(folder, monkeypatch):
    monkeypatch.setenv("CXX", f'"{sys.executable}" -c "raise SystemExit(1)"')
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    with pytest.warns(RuntimeWarning, match="could not be compiled"):
        mean = ipf.UKFBank(scalar(dynamics=lambda x: torch.neg(-x)))(column(1)).mean
    assert mean.item() == pytest.approx(2 / 3)


def test_the_compiler_from_pypi_is_the_last_resort(monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr("shutil.which", lambda _: None)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "ziglang")
    assert cpu.find_compiler()[1:3] == ["-m", "ziglang"]


def test_a_compiler_on_windows_keeps_its_backslashes(monkeypatch):
    named = {"CXX": r'"C:\Program Files\mingw\g++.exe" -m64'}
    monkeypatch.setattr(cpu, "os", SimpleNamespace(name="nt", environ=named))
    monkeypatch.setattr("shutil.which", lambda name: name)
    assert cpu.find_compiler() == [r"C:\Program Files\mingw\g++.exe", "-m64"]


@pytest.mark.skipif(not (sys.platform == "linux" and shutil.which("clang++")), reason="no Clang")
def test_a_loop_from_clang_brings_no_threads_of_its_own(folder, monkeypatch):
    monkeypatch.setenv("CXX", "clang++")
    bank = ipf.UKFBank(scalar(dynamics=lambda x: x.sin().asin()), fuse=True)
    assert bank(column(1).expand(40, 1, 1)).mean.isfinite().all()
    (library,) = folder.iterdir()
    assert not re.search(rb"lib[gi]?omp", library.read_bytes())
