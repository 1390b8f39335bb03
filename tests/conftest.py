import math
from pathlib import Path

import pytest
import torch

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["fused", "torch"])
def both_paths(request, monkeypatch):
    """Every call takes the one route, however short or long it is, wherever it can."""
    patience = 0 if request.param == "fused" else math.inf
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", patience)


@pytest.fixture(scope="session")
def shared_data():
    """Look up a measured data set that is not ours to ship, or skip the test."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in {SHARED_DATA}; docs/data.md says where to get it")
        return SHARED_DATA / name

    return find
