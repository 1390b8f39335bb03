import pytest

from tests.textbook import BANKS, EXACT, RANDOM

EVERY = BANKS | RANDOM


@pytest.fixture(params=BANKS)
def bank(request):
    return BANKS[request.param]


@pytest.fixture(params=EXACT)
def exact(request):
    """A filter that is exact on linear models."""
    return EXACT[request.param]


@pytest.fixture(params=EVERY)
def make(request):
    """A bank or an implicit particle filter."""
    return EVERY[request.param]
