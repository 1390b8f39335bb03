"""Every kind of filter, made from a model alone, and the models that they are tried on."""

from functools import partial

import torch

import torchipf as ipf
from tests.filters.samplers import ALL


def _implicit(bank):
    return lambda model, count: ipf.ImplicitParticleFilter(bank(model), count)


def every_filter(count=8):
    """The banks, and the other filters with `count` particles or members."""
    sampling = {"ukf_ipf": _implicit(ipf.UKFBank), "ekf_ipf": _implicit(ipf.EKFBank), **ALL}
    sized = {name: partial(_with_count, make, count) for name, make in sampling.items()}
    return {"ukf": ipf.UKFBank, "ekf": ipf.EKFBank, **sized}


def _with_count(make, count, model):
    return make(model, count)


def only(*names, count=8):
    return {name: every_filter(count)[name] for name in names}


def seeded():
    return torch.Generator().manual_seed(0)


def column(*values, dtype=torch.float64):
    """One sequence of one component."""
    return torch.tensor(values, dtype=dtype).view(1, -1, 1)
