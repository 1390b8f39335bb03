"""What commit 616593a pickled whole still opens, and computes what it did."""

import gzip

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.release import modules

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def stored():
    with gzip.open(modules.FILE) as file:
        return torch.load(file, weights_only=False)


@pytest.mark.parametrize("name", sorted(modules.filters()))
def test_a_filter_gives_the_same_estimates(stored, name):
    filter, simulation, inputs, expected = stored["filters"][name]
    assert isinstance(simulation, ipf.Simulation)
    result = modules.run(filter, simulation.observations, inputs)
    for field in ("mean", "variance", "log_likelihood", "predicted_observation"):
        assert_close(getattr(result, field), getattr(expected, field), rtol=1e-3, atol=1e-5)


def test_a_layer_gives_the_same_output_and_compiles(stored):
    layer, features, expected = stored["layer"]
    assert_close(layer(features)[0], expected)
    layer.filter.fuse = True
    with torch.no_grad():
        assert_close(layer(features)[0], expected)


def test_the_result_of_a_fit_opens(stored):
    assert isinstance(stored["fit"], ipf.FitResult)
    assert "process_noise.variance" in repr(stored["fit"])
