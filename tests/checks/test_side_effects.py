"""A check may raise or warn, and never changes what a step computes."""

import pytest
import torch
from torch.distributions import Normal, Poisson

import torchipf as ipf
from tests.filters.every import only, seeded
from tests.textbook import column, scalar

MODELS = {
    "a Gaussian distribution": {"dynamics": lambda x: Normal(x.sin(), 0.5), "process_noise": None},
    "counts": {"observation": lambda x: Poisson(x.exp()), "observation_noise": None},
    "a noise whose mean varies": {"process_noise": lambda x: Normal(0.1 * x.sin(), 1.0)},
    "a noise whose mean is constant": {"process_noise": lambda x: Normal(0.3, 1 + x.square())},
}
FILTERS = only("ukf", "ekf", "ukf_ipf")


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("parts", MODELS.values(), ids=MODELS)
def test_without_the_checks_every_digit_is_the_same(name, parts, monkeypatch):
    def estimates():
        y = column(1, 0, 2)
        result = FILTERS[name](scalar(**parts))(y, generator=seeded())
        filter = FILTERS[name](scalar(**parts))
        first = filter.step(filter.initial_state(1), y[:, 0], generator=seeded())[1]
        return torch.cat([result.mean[0], result.variance[0], first.mean])

    checked = estimates()
    for check in ("check_model", "check_first_step", "check_result", "check_step_result"):
        monkeypatch.setattr(ipf.checks, check, lambda *_: None)
    assert torch.equal(estimates(), checked)
