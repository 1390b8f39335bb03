"""Learn an IMU's noise through the filter on three BROAD trials, and score three others.

python examples/imu_orientation.py FOLDER

BROAD is by Laidig, Caruso, Cereatti and Seel, doi:10.3390/data6070072. docs/data.md says where to
get it. With `vqf` installed, its two variants are scored too.
"""

import argparse
import copy
import importlib.util
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.io import loadmat
from torch.nn.utils.rnn import pad_sequence

import torchipf as ipf
from torchipf.spaces import SO3

TRAIN, TEST = ("02", "07", "11"), ("05", "09", "16")
DT = 0.0035


class Trials(NamedTuple):
    """The three sensors and the optical orientation, which is NaN where it is not scored."""

    sensors: list[torch.Tensor]
    truth: torch.Tensor
    lengths: list[int]


def read(folder, numbers):
    files = [loadmat(next(Path(folder).glob(f"{number}_*.mat"))) for number in numbers]

    def column(key):
        return pad_sequence([torch.from_numpy(file[key]).double() for file in files], True)

    truth = column("opt_quat").where(column("movement") > 0, torch.nan)
    sensors = [column(f"imu_{name}") for name in ("gyr", "acc", "mag")]
    return Trials(sensors, truth, [len(file["imu_gyr"]) for file in files])


def degrees(orientation, truth):
    """Each trial's RMS angle between the estimate and the reference."""
    scored = ~truth.isnan().any(-1, keepdim=True)
    squares = SO3().minus(truth.where(scored, orientation.detach()), orientation).square()
    return (squares.sum((1, 2)) / scored.sum((1, 2))).sqrt().rad2deg()


def learn(filter, trials, steps, smooth=False):
    """Minimise the mean angle. A light second term makes the variances match the errors."""
    data = ipf.systems.imu_rows(*trials.sensors, dt=DT)
    scored = ~trials.truth.isnan().any(-1)
    optimiser = torch.optim.Adam(filter.parameters(), 0.4, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        optimiser.zero_grad()
        result = (filter.smooth if smooth else filter)(data.y, data.inputs, prior=data.prior)
        angle = degrees(result.mean[..., :4], trials.truth).mean()
        stated = result.variance[..., :3][scored].sum(-1).mean().sqrt().rad2deg()
        (angle + 0.1 * (stated / angle.detach()).log() ** 2).backward()
        optimiser.step()
        schedule.step()
        print(f"step {step}: {angle.item():.3f}°, stated {stated.item():.3f}°", flush=True)


@torch.no_grad()
def scores(filter, smoother, trials):
    data = ipf.systems.imu_rows(*trials.sensors, dt=DT)
    arguments = data.y, data.inputs, trials.lengths, data.prior
    found = {"filter": filter(*arguments).mean, "smoother": smoother.smooth(*arguments).mean}
    if importlib.util.find_spec("vqf"):
        # VQF has no setting for a delay, so it is also scored as moved ahead by ours.
        lead = SO3.exp(trials.sensors[0] * filter.model.dynamics.gyro_delay / 100)
        for name, orientation in peers(trials).items():
            found |= {name: orientation, f"{name}, moved ahead": SO3.compose(orientation, lead)}
    return {name: degrees(mean[..., :4], trials.truth) for name, mean in found.items()}


def peers(trials):
    import vqf

    logs = [[each[i, :n].numpy() for each in trials.sensors] for i, n in enumerate(trials.lengths)]
    runs = {
        "VQF": [vqf.VQF(DT).updateBatch(*log) for log in logs],
        "offline VQF": [vqf.offlineVQF(*log, DT) for log in logs],
    }
    return {
        name: pad_sequence([torch.from_numpy(each["quat9D"]) for each in run], True)
        for name, run in runs.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    arguments = parser.parse_args()

    filter, trials = (
        ipf.EKFBank(ipf.systems.imu().double(), fuse=True),
        read(arguments.folder, TRAIN),
    )
    learn(filter, trials, 60)
    smoother = copy.deepcopy(filter)
    learn(smoother, trials, 20, smooth=True)
    for numbers in (TRAIN, TEST):
        print(f"\nTrials {', '.join(numbers)}, and their mean")
        for name, angles in scores(filter, smoother, read(arguments.folder, numbers)).items():
            print(f"{name:26}", *(f"{angle:.2f}°" for angle in (*angles, angles.mean())))
