"""Random models, filters and calls."""

import random

import torch
from torch import distributions, nn

import torchipf as ipf
from tests.textbook import with_gaps

BENDS = [
    torch.sin,
    torch.tanh,
    nn.functional.softplus,
    nn.functional.silu,
    lambda x: x / (1 + x * x),
    lambda x: x.roll(1, -1) * x.cos(),
    lambda x: torch.where(x > 0, x, x / 2),
    lambda x: x.clamp(-1, 1.5),
    lambda x: x / (1 + x.norm(dim=-1, keepdim=True)),
    lambda x: x.cumsum(-1).atan(),
    lambda x: torch.cat([x[:, 1:], x[:, :1].sigmoid()], -1),
    lambda x: x - x.logsumexp(-1, keepdim=True) / 2,
]
FILTERS = {
    "ukf": lambda model, **options: ipf.UKFBank(model, **options),
    "ekf": lambda model, **options: ipf.EKFBank(model, **options),
    "robust": lambda model, **options: ipf.UKFBank(model, huber=1.0, **options),
    "default": lambda model, **options: ipf.ImplicitParticleFilter(
        ipf.UKFBank(model), 21, **options
    ),
    "paper": lambda model, **options: ipf.ImplicitParticleFilter(
        ipf.EKFBank(model), 9, variant="paper", resampling="residual", **options
    ),
    "bootstrap": lambda model, **options: ipf.BootstrapParticleFilter(
        model, 150, resampling="multinomial", resample_gradient="soft", **options
    ),
}


class Case:
    """Every tensor is a leaf that wants a gradient."""

    def __init__(self, seed, n, m, batch_size, dtype):
        self.random, self.dtype, self.leaves = random.Random(seed), dtype, []
        torch.manual_seed(seed)
        choice, steps = self.random.choice, 7
        self.model = ipf.StateSpaceModel(
            self.function(n, n),
            self.function(n, m),
            self.noise(n),
            self.noise(m),
            ipf.Gaussian(torch.zeros(n), torch.ones(n)),
            *choice([((), ()), ((0,), (-1,))]),
        ).to(dtype)
        self.leaves += self.model.parameters()
        y = self.leaf(with_gaps(batch_size, steps, m))
        inputs = {"u": self.leaf(torch.randn(batch_size, steps, 1))}
        lengths = choice([None, [steps - i % 4 for i in range(batch_size)]])
        self.mean, self.variance = self.leaf(torch.randn(n)), self.leaf(torch.rand(n) + 0.1)
        self.arguments = y, inputs, lengths

    def leaf(self, value):
        self.leaves.append(value.to(self.dtype).requires_grad_())
        return self.leaves[-1]

    def function(self, n, m):
        first, second = self.random.sample(BENDS, 2)
        matrix, gain = self.leaf(torch.randn(n, m) / n**0.5), self.random.uniform(0.2, 0.9)
        return lambda x, u: second(first(x) @ matrix + gain * u)

    def noise(self, size):
        level = self.leaf(0.3 + torch.rand(size))
        return self.random.choice(
            [
                lambda: ipf.DiagonalNoise(level),
                lambda: ipf.FullNoise(torch.diag(level) + 0.1),
                lambda: distributions.Laplace(torch.full((size,), 0.1), level.detach()),
                lambda: lambda x, u: (level * (1 + u * u)).unsqueeze(-2),
                lambda: lambda x: level.diag() + 0.1 * x[:, :1, None].sigmoid(),
                lambda: lambda x: distributions.Normal(x[:, :1].sin() / 4, level),
            ]
        )()

    def work(self, name, method):
        def run(fuse, generator):
            call = getattr(FILTERS[name](self.model, fuse=fuse), method)
            prior = ipf.Gaussian(self.mean, self.variance)
            return call(*self.arguments, prior, generator=generator, return_covariance=True)

        return run
