"""100,000 steps of the paper's Lorenz'96 in float32: the error does not drift."""

import torch

import torchipf as ipf

model = ipf.systems.lorenz96()
states, y = ipf.simulate(model, 100_000, generator=torch.Generator().manual_seed(0))
for dtype in (torch.float32, torch.float64):
    result = ipf.UKFBank(model)(y.to(dtype))
    errors = (result.mean - states).view(10, -1)
    inside = errors.abs() < 1.645 * result.variance.view(10, -1).sqrt()
    print(dtype, "RMSE of each tenth:", *[f"{e:.3f}" for e in errors.square().mean(1).sqrt()])
    print(dtype, f"90% intervals cover {inside.float().mean():.1%}")
