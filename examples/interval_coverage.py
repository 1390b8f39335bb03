"""How often the 90% intervals of `fit` hold the truth, over 200 simulated logs of a noisy decay."""

import torch

import torchipf as ipf

FITS, STEPS = 200, 500


class Decay(torch.nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, x):
        return self.rate * x


def model(rate, process_variance, observation_variance):
    return ipf.StateSpaceModel(
        dynamics=Decay(rate),
        observation=torch.nn.Identity(),
        process_noise=ipf.DiagonalNoise([process_variance]),
        observation_noise=ipf.DiagonalNoise([observation_variance]),
        prior=ipf.Gaussian([0.0], [1.0]),
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    truth = (0.9, 0.5, 2.0)
    with torch.no_grad():
        logs = ipf.simulate(model(*truth), STEPS, FITS).observations
    fits = [ipf.fit(ipf.UKFBank(model(0.5, 1.0, 1.0)), y) for y in logs.split(1)]
    print(f"{sum(fit.converged for fit in fits)} of {FITS} fits converged")
    for name, true in zip(fits[0].values, truth, strict=True):
        inside = [abs(fit.values[name] - true) < 1.645 * fit.standard_errors[name] for fit in fits]
        print(f"{name:<28}{sum(inside) / FITS:.1%}")
