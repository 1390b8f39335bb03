"""A filter that was written against the manual of commit 616593a, with the imports of that time."""

import importlib
from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import pendulum
from torchipf import compat


def old(path):
    module, _, name = f"torchipf.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


@pytest.mark.parametrize("module", compat._MOVED)
def test_every_old_module_imports(module):
    with pytest.raises(AttributeError, match=f"torchipf.{module}' has no attribute 'nothing'"):
        old(f"{module}.nothing")


@pytest.mark.parametrize("path", compat._RENAMED)
def test_every_renamed_class_is_found(path):
    assert old(path).__name__ == compat._RENAMED[path]


def test_old_modules_are_attributes_too():
    assert ipf.filters.bank.KalmanBank is ipf.filters.KalmanBank
    assert ipf.model.simulate is ipf.simulate and callable(ipf.fusion.mapped)


def test_the_cubature_filter():
    class CubatureBank(old("filters.bank.KalmanBank")):
        def linearise(self, stage, function, belief, inputs, size):
            count = belief.root.shape[-1]
            anchor, values = stage.at_sigma_points(function, belief, count**0.5, inputs, size)
            return anchor, old("linalg.Images")(values, count**0.5, lift=-1 / count)

    y = ipf.simulate(model := pendulum(), 5).observations
    assert_close(CubatureBank(model)(y).mean, ipf.UKFBank(model, alpha=1, beta=0)(y).mean)


@pytest.mark.parametrize("fuse", [False, True])
def test_a_filter_with_every_hook_and_a_state_of_its_own(fuse):
    @dataclass(frozen=True)
    class Point(old("model.tensors.TensorGroup")):
        x: torch.Tensor

        def map(self, function, *others):
            return Point(function(self.x, *[other.x for other in others]))

    class Halfway(old("filters.driver.Filter")):
        def start(self, prior, generator):
            return Point(prior.mean)

        def accept(self, state):
            return state

        def advance(self, state, y, inputs, generator):
            function, _ = self.model.view.dynamics.around(state.x, inputs, 2)
            x = old("fusion.mapped")(lambda x: function(x, inputs), state.x, state.x)
            noise = old("model.randomness.normal")(x.shape, x, generator)
            evidence = old("filters.results.Evidence")(y[:, 0], x, x.abs(), y[:, 1])
            return Point((x + y) / 2 + 0 * noise), evidence

        def summarise(self, state, covariance):
            return old("filters.results.Summary")(state.x, state.x.abs(), None, None)

    filter = Halfway(fuse=fuse)
    filter.model = pendulum(dynamics=torch.neg)
    means = filter(torch.ones(1, 2, 2).double()).mean
    assert_close(means, torch.tensor([[[0.1, 0.5], [0.45, 0.25]]]).double())
    assert old("filters.points.PointFilter") in ipf.BootstrapParticleFilter.__mro__
