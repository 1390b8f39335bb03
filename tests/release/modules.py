"""Filters and layers that commit 616593a pickled whole, with what each returned there.

In a checkout of that commit, `write()` makes modules_pickled.pt.gz.
"""

import gzip
import warnings
from pathlib import Path

import torch
from torch.distributions import Laplace, Normal, Poisson

import torchipf as ipf
from torchipf import nn, spaces, systems

FILE = Path(__file__).with_name("modules_pickled.pt.gz")
STEPS = 4


def counts(x):
    return Poisson(x.exp())


def gaussian_step(x):
    return Normal(0.9 * x, 0.5)


def scaled(x, w):
    return x * (1 + w)


class Line:
    def plus(self, x, delta):
        return x + delta

    def minus(self, x, y):
        return x - y


def plain(**parts):
    defaults = {
        "dynamics": torch.sin,
        "observation": torch.nn.Linear(2, 2),
        "process_noise": ipf.DiagonalNoise([0.1, 0.2], tied=True),
        "observation_noise": ipf.FullNoise([[0.5, 0.1], [0.1, 0.5]]),
        "prior": ipf.Gaussian([0.5, 0.2], [0.1, 0.1]),
    }
    return ipf.StateSpaceModel(**defaults | parts)


def models():
    field = nn.Corrected(torch.neg, nn.MLP(2, 2, (4,)))
    mixed = spaces.Product(spaces.SE2(), spaces.Interval(0, 1), spaces.Angle())
    return {
        "distributions": plain(
            dynamics=gaussian_step, process_noise=None, observation=counts, observation_noise=None
        ),
        "non-additive": plain(dynamics=scaled, process_noise=ipf.NonAdditive([0.1, 0.1])),
        "laplace": plain(observation_noise=Laplace(0.0, 1.0), state_angles=[0]),
        "wrappers": plain(
            dynamics=nn.RK4(field, 0.1),
            process_noise=nn.SharedNoise([0.1], [[1.0], [0.5]]),
            observation_noise=nn.VaryingNoise([1.0, 1.0], nn.MLP(2, 2, ())),
        ),
        "stencil": systems.fully_observed(nn.RK4(nn.ConvolutionField(1, (2,)), 0.1), 4),
        "own space": plain(state_space=spaces.Product(Line(), spaces.Real(1))),
        "spaces": ipf.StateSpaceModel(
            torch.clone,
            torch.clone,
            [0.01] * 5,
            [0.1] * 5,
            ipf.Gaussian([0.0, 0.0, 0.0, 0.5, 0.0], [0.01] * 5),
            state_space=mixed,
        ),
        "sensor error": ipf.with_sensor_error(plain()),
        "lorenz96": systems.lorenz96(4),
    }


def filters():
    found = {name: ipf.UKFBank(model) for name, model in models().items()}
    for name in set(systems.__all__) - {"Lorenz96", "lorenz96", "fully_observed", "imu_rows"}:
        found[name] = ipf.UKFBank(getattr(systems, name)())
    return found | {
        "ekf": ipf.EKFBank(plain(), huber=1.5),
        "implicit": ipf.ImplicitParticleFilter(ipf.EKFBank(plain()), 8),
        "implicit on counts": ipf.ImplicitParticleFilter(found["distributions"], 8),
        "paper": ipf.ImplicitParticleFilter(ipf.UKFBank(plain()), 8, variant="paper"),
        "bootstrap": ipf.BootstrapParticleFilter(plain(), 8),
        "proposal": ipf.KalmanProposalFilter(ipf.UKFBank(plain()), 8),
        "iterative": ipf.IterativeImplicitFilter(plain(), 8),
        "ensemble": ipf.EnsembleKalmanFilter(
            plain(observation_noise=[1.0, 1.0]), 8, localisation=ipf.Localisation.ring(2, 2)
        ),
    }


def run(filter, y, inputs):
    return filter(y, inputs, generator=torch.Generator().manual_seed(0))


def _case(filter):
    from torchipf.exporting.inputs import input_widths

    widths = input_widths(filter.model, filter.model.prior_mean.detach()[None], {})
    inputs = {name: torch.full((1, STEPS, width), 0.5) for name, width in widths.items()}
    simulation = ipf.simulate(filter.model, STEPS, inputs=inputs)
    return filter, simulation, inputs, run(filter, simulation.observations, inputs)


def write():
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    layer, features = nn.FilterLayer(3, 2), torch.randn(2, STEPS, 3)
    with torch.no_grad():
        cases = {name: _case(filter) for name, filter in sorted(filters().items())}
        content = {"filters": cases, "layer": (layer, features, layer(features)[0])}
    level = plain(observation=torch.clone, observation_noise=[1.0, 1.0])
    content["fit"] = ipf.fit(ipf.UKFBank(level), ipf.simulate(level, 20).observations.detach())
    with gzip.open(FILE, "wb") as file:
        torch.save(content, file)
