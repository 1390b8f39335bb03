"""`NeuralModel` on simulated systems, beside a linear model and the true one.

python examples/unseen_systems.py arm --seed 0
"""

import argparse
import os

import torch

import torchipf as ipf
from torchipf.nn import RK4, NeuralModel

CONTEXT = 50


def held(batch, steps, width, hold):
    """Random levels in [−1, 1], each held for some time steps."""
    levels = 2 * torch.rand(batch, steps // hold + 1, width) - 1
    return levels.repeat_interleave(hold, 1)[:, :steps]


def arm():
    """Two pendulums on a stiffening spring: two torques in, and three sensors in odd units out."""

    def field(x, u):
        a, b, speed_a, speed_b = x.split(1, -1)
        spring = 0.8 * (b - a) + 0.5 * (b - a) ** 3
        first = 0.12 * u[:, :1] - 2 * a.sin() - 0.4 * speed_a + spring
        second = 1.5e-3 * u[:, 1:] - 3 * b.sin() - 0.5 * speed_b - spring
        return torch.cat([speed_a, speed_b, first, second], -1)

    def sensors(x):
        a, b, speed_a, _ = x.split(1, -1)
        return torch.cat([500 * (a.sin() + b.sin()), 2 - a.cos() - b.cos(), 57.3 * speed_a], -1)

    prior = ipf.Gaussian([0.0] * 4, [0.1] * 4)
    model = ipf.StateSpaceModel(RK4(field, 0.2), sensors, [1e-7] * 4, [25, 1e-5, 0.25], prior)
    inputs = {"u": held(4, 3000, 2, 6) * torch.tensor([10, 1000])}
    return model, inputs, "simulation"


def reactor():
    """An exothermic reaction: feed and coolant in, concentration and temperature out."""

    def field(x, u):
        concentration, warmth = x.split(1, -1)
        flow, coolant = u[:, :1] / 100, (u[:, 1:] - 350) / 20
        rate = 0.5 * concentration * (1.2 * warmth).exp()
        first = flow * (1 - concentration) - rate
        return torch.cat([first, 2.5 * rate - flow * warmth + 1.5 * (coolant - warmth)], -1)

    def sensors(x):
        return torch.cat([1e-3 * x[:, :1], 350 + 20 * x[:, 1:]], -1)

    prior = ipf.Gaussian([0.5, 0.5], [0.01, 0.04])
    model = ipf.StateSpaceModel(RK4(field, 0.1, 2), sensors, [1e-8] * 2, [1e-11, 0.01], prior)
    inputs = {"u": torch.tensor([100, 350]) + held(3, 3000, 2, 20) * torch.tensor([50, 20])}
    return model, inputs, "simulation"


def well():
    """A driven particle in a double well, which strong noise throws from side to side."""

    def field(x, u):
        place, speed = x.split(1, -1)
        return torch.cat([speed, place - place**3 - 0.6 * speed + 0.5 * u], -1)

    prior = ipf.Gaussian([0.0, 0.0], [1.0, 0.5])
    model = ipf.StateSpaceModel(RK4(field, 0.3), lambda x: x[:, :1], [1e-4, 0.08], [0.01], prior)
    return model, {"u": held(1, 10_000, 1, 10)}, "likelihood"


def herds():
    """Prey and predators, no input. Only prey are counted, and a third of counts are missing."""

    def field(x):
        prey, predators = x.exp().split(1, -1)
        eaten = 1 / (1 + prey)
        return torch.cat([1 - prey / 3.5 - predators * eaten, prey * eaten - 0.5], -1)

    prior = ipf.Gaussian([0.0, 0.3], [0.2, 0.1])
    parts = RK4(field, 1.0, 2), lambda x: 100 * x[:, :1].exp(), [2e-3, 2e-3], [25.0]
    return ipf.StateSpaceModel(*parts, prior), {}, "likelihood"


def cpu_seconds():
    """With those of the C++ compiler."""
    return sum(os.times()[:4])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("system", choices=["arm", "reactor", "well", "herds"])
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)
torch.manual_seed(arguments.seed)


@torch.no_grad()
def record():
    truth, inputs, objective = globals()[arguments.system]()
    batch, steps = inputs["u"].shape[:2] if inputs else (40, 150)
    y = ipf.simulate(truth, steps, batch, inputs=inputs).observations
    y = y if inputs else y.where(torch.rand(y.shape) > 1 / 3, torch.nan)
    return truth, objective, y, inputs


(truth, objective, *training), (_, _, y, inputs) = record(), record()


@torch.no_grad()
def report(name, model, seconds=0):
    bank, scored = ipf.EKFBank(model), torch.arange(y.shape[1]).unsqueeze(-1) >= CONTEXT
    result, known = bank(y, inputs), scored & ~y.isnan()
    z = (y - result.predicted_observation) / result.predicted_observation_variance.sqrt()
    if objective == "simulation":
        result = bank(y.where(~scored, torch.nan), inputs)
    errors = (y - result.predicted_observation).where(known, torch.nan)
    rmse = ", ".join(f"{each:.4g}" for each in errors.square().nanmean((0, 1)).sqrt())
    coverage = (z[known].abs() < 1.645).double().mean()
    print(f"{name}: RMSE {rmse}; 90% intervals cover {coverage:.1%}; {seconds:.0f} s of CPU time")


report("true", truth)
sizes = truth.state_size, y.shape[-1], {name: u.shape[-1] for name, u in inputs.items()}
for name, model in (("neural", NeuralModel(*sizes)), ("linear", NeuralModel(*sizes, hidden=[]))):
    start = cpu_seconds()
    ipf.fit(ipf.EKFBank(model), *training, objective=objective, seed=arguments.seed)
    report(name, model, cpu_seconds() - start)
