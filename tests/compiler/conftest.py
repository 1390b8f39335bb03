import pytest

from torchipf.compiler.backends import cpu


@pytest.fixture(autouse=True)
def _needs_a_compiler(monkeypatch):
    monkeypatch.delenv("TORCHIPF_NATIVE", raising=False)
    if cpu.find_compiler() is None:
        pytest.skip("no C++ compiler")
