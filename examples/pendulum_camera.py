"""An encoder, a FilterLayer and a head read a pendulum's state from a poor camera.

    python examples/pendulum_camera.py

The same network with a GRU in the middle is the baseline. Each is tuned on validation data, and
its best setting is then trained from five new seeds and tested.
"""

import copy
import itertools
import statistics

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchipf as ipf

PIXELS = 12
Data = tuple[Tensor, Tensor]
STEPS = {"FilterLayer": 200, "GRU": 600}
GRIDS = {  # the encoder's features, the state's size, the learning rate, the weight decay
    "FilterLayer": [(2, 4), (2, 4), (0.05,), (0.1,)],
    "GRU": [(2, 8), (8, 16, 32), (0.01, 0.03, 0.1), (0.03, 0.3)],
}


def film(sequences: int, steps: int = 40) -> Data:
    """Noisy frames of a randomly pushed pendulum, most of them blank; its angle and speed."""
    angle, speed = torch.randn(2, sequences) * 0.4
    states = []
    for _ in range(steps):
        speed = 0.99 * speed - 0.3 * angle.sin() + 0.03 * torch.randn(sequences)
        angle = angle + 0.3 * speed
        states.append(torch.stack([angle, speed], -1))
    x = torch.stack(states, 1)
    bob = torch.exp(-((torch.linspace(-1, 1, PIXELS) - x[..., :1].sin()) / 0.3).square())
    visible = torch.rand(sequences, steps, 1) < 0.3
    return visible * bob + 0.1 * torch.randn_like(bob), x


class Tracker(nn.Module):
    def __init__(self, kind: str, features: int, size: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(PIXELS, 16), nn.SiLU(), nn.Linear(16, features))
        recurrent = {"FilterLayer": ipf.nn.FilterLayer, "GRU": nn.GRU}[kind]
        self.memory = recurrent(features, size, batch_first=True)
        self.head = nn.Linear(size, 2)

    def forward(self, frames: Tensor) -> Tensor:
        outputs, _ = self.memory(self.encoder(frames))
        return self.head(outputs)


def rmse(network: nn.Module, data: Data) -> Tensor:
    return (network(data[0]) - data[1]).square().mean().sqrt()


def fit(
    kind: str, setting: tuple, seed: int, train: Data, validation: Data
) -> tuple[float, nn.Module]:
    """The lowest validation RMSE of a training run, and the network at that point."""
    features, size, lr, decay = setting
    torch.manual_seed(seed)
    network = Tracker(kind, features, size)
    optimiser = torch.optim.AdamW(network.parameters(), lr, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS[kind])
    snapshots = []
    for step in range(1, STEPS[kind] + 1):
        optimiser.zero_grad()
        rmse(network, train).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if step % 10 == 0:
            with torch.no_grad():
                snapshots.append((rmse(network, validation).item(), copy.deepcopy(network)))
    return min(snapshots, key=lambda snapshot: snapshot[0])


def main() -> None:
    torch.manual_seed(0)
    train, validation, test = film(16), film(64), film(1024)
    for kind, grid in GRIDS.items():
        settings = tqdm(list(itertools.product(*grid)), f"Tuning {kind}", leave=False)
        losses = {setting: fit(kind, setting, 0, train, validation)[0] for setting in settings}
        best = min(losses, key=losses.__getitem__)
        seeds = tqdm(range(1, 6), f"Training {kind}", leave=False)
        networks = [fit(kind, best, seed, train, validation)[1] for seed in seeds]
        with torch.no_grad():
            errors = sorted(rmse(network, test).item() for network in networks)
        count = sum(parameter.numel() for parameter in networks[0].parameters())
        print(f"{kind}: best of {len(losses)} settings {best}, {count} parameters")
        print(f"  test RMSE {statistics.median(errors):.3f} ({errors[0]:.3f} to {errors[-1]:.3f})")


if __name__ == "__main__":
    main()
