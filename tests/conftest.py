import math
from pathlib import Path

import pytest
import torch

from torchipf.compiler import Route
from torchipf.compiler.backends import KERNELS

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def loops(monkeypatch):
    """For each loop that has run, its name and why it was eager, or None if it was compiled."""
    found, run = [], Route.run

    def watched(route, scan, generator):
        try:
            return run(route, scan, generator)
        finally:
            found.append((scan.name[0], route.reason))

    monkeypatch.setattr(Route, "run", watched)
    return found


@pytest.fixture(params=["compiled", "eager"])
def both_paths(request, monkeypatch, loops):
    """Every call is compiled, however short it is, or none is. The test fails if it was not so."""
    compiled = request.param == "compiled"
    if compiled and (reason := KERNELS["cpu"].missing()):
        pytest.skip(reason)
    monkeypatch.delenv("TORCHIPF_NATIVE", raising=False)
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0 if compiled else math.inf)
    yield
    reasons = {reason for name, reason in loops if name != "the simulation"} - {"fuse is False"}
    assert reasons == {None} if compiled else None not in reasons, reasons


@pytest.fixture(scope="session")
def shared_data():
    """Look up a measured data set that is not ours to ship, or skip the test."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in {SHARED_DATA}; docs/data.md says where to get it")
        return SHARED_DATA / name

    return find
