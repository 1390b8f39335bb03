import pytest

from torchipf.compiler.backends.cpu import compiler


@pytest.fixture(autouse=True)
def _needs_a_compiler(monkeypatch):
    monkeypatch.delenv("TORCHIPF_NATIVE", raising=False)
    if compiler.find() is None:
        pytest.skip("no C++ compiler")
