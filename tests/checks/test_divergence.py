"""A diverged sequence's warning names the part of the model and the time step."""

import pytest
import torch

import torchipf as ipf

FILTERS = {
    "ukf": ipf.UKFBank,
    "ekf": ipf.EKFBank,
    "implicit": lambda model: ipf.ImplicitParticleFilter(ipf.UKFBank(model), 4),
    "bootstrap": lambda model: ipf.BootstrapParticleFilter(model, 8),
    "proposal": lambda model: ipf.KalmanProposalFilter(ipf.EKFBank(model), 4),
    "iterative": lambda model: ipf.IterativeImplicitFilter(model, 4),
    "ensemble": lambda model: ipf.EnsembleKalmanFilter(model, 8),
}
PARTS = {
    "dynamics": (lambda x, u: x + u.sqrt(), "dynamics returned NaN"),
    "observation": (lambda x, u: x + u.sqrt(), "observation returned NaN"),
    "process_noise": (lambda x, u: u.sqrt().unsqueeze(-1), "process_noise has no finite"),
    "observation_noise": (lambda x, u: u.sqrt().unsqueeze(-1), "observation_noise has no finite"),
}


def walk(start=0.0, **parts):
    model = ipf.StateSpaceModel(
        lambda x: x, lambda x: x, [1.0], [1.0], ipf.Gaussian([start], [1.0])
    )
    for name, part in parts.items():
        setattr(model, name, part)
    return model


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("step", [0, 2])
def test_the_part_and_the_time_step_are_named(name, part, step):
    function, cause = PARTS[part]
    u = torch.ones(2, 3, 1)
    u[1, step] = -1
    with pytest.warns(
        ipf.LostSequenceWarning, match=f"diverged in sequence 1 at step {step}: {cause}"
    ):
        FILTERS[name](walk(**{part: function}))(torch.zeros(2, 3, 1), {"u": u})


def test_a_part_that_fails_only_at_a_sigma_point_is_named():
    with pytest.warns(ipf.LostSequenceWarning, match="at step 0: observation returned NaN"):
        ipf.UKFBank(walk(0.5, observation=torch.sqrt))(torch.ones(1, 1, 1))


def test_a_slope_that_is_infinite_is_named():
    with pytest.warns(ipf.LostSequenceWarning, match="the Jacobian of dynamics is not finite"):
        ipf.EKFBank(walk(dynamics=torch.sqrt))(torch.ones(1, 1, 1))


def test_no_part_is_blamed_for_an_impossible_observation():
    model = walk(observation_noise=torch.distributions.Uniform(-1.0, 1.0))
    with pytest.warns(ipf.LostSequenceWarning, match="the observation is impossible"):
        ipf.BootstrapParticleFilter(model, 8)(torch.full((1, 1, 1), 100.0))
