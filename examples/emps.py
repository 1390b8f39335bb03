"""A model of the Electro-Mechanical Positioning System benchmark (Janot, Gautier and Brunot).

torchipf fit system=examples/emps.py data.path=emps.mat \
    data.observations=qm 'data.inputs={u:[vir,gtau]}'
"""

import torch
from torch import nn

import torchipf as ipf

STEP = 0.001  # s


class Carriage(nn.Module):
    """M·q̈ = force − Fv·q̇ − Fc·sign(q̇) − offset, with the state (q, q̇) in m and m/s."""

    def __init__(self):
        super().__init__()
        self.mass = nn.Parameter(torch.tensor(50.0))
        self.viscous = nn.Parameter(torch.tensor(100.0))
        self.coulomb = nn.Parameter(torch.tensor(10.0))
        self.offset = nn.Parameter(torch.tensor(0.0))

    def forward(self, x, u):
        position, speed = x.split(1, -1)
        force = u[..., :1] * u[..., 1:]  # The controller's voltage times the drive's gain.
        friction = self.viscous * speed + self.coulomb * torch.tanh(speed / 0.001)
        faster = speed + STEP * (force - friction - self.offset) / self.mass
        return torch.cat([position + STEP * (speed + faster) / 2, faster], -1)


def model():
    return ipf.StateSpaceModel(
        dynamics=Carriage(),
        observation=lambda x: x[..., :1],
        process_noise=ipf.DiagonalNoise([1e-12, 1e-8]),
        observation_noise=ipf.DiagonalNoise([1e-12]),
        prior=ipf.Gaussian([0.0, 0.0], [1e-4, 1e-4]),
    )
