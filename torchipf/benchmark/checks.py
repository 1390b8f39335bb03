"""Whether a contender's answer is right, and came from the device that its cell names."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.benchmark import ours
from torchipf.benchmark.cells import Cell, Contender, Data

# Chaos parts any two runs in the end, so the answers are compared over the first rows.
_ROWS, _TOLERANCE = 5, 1e-2
_GRADIENT_TOLERANCE = 0.02
# A peer is handed the first row's prediction, so its gradient lacks that row's share.
_PEERS_GRADIENT_TOLERANCE = 0.2
# Particles draw otherwise on each device, so they are held to the scatter of so many runs.
_RUNS, _DEVIATIONS = 16, 5


class WrongAnswer(Exception):
    """Why a cell gets no time."""


def check_device(cell: Cell, answer: Any) -> None:
    wanted, found = torch.device(cell.device), _device_of(answer)
    if (found.type, found.index or 0) != (wanted.type, wanted.index or 0):
        raise WrongAnswer(f"it ran on {found}, and not on {wanted}")


def _device_of(answer: Any) -> torch.device:
    if isinstance(answer, Tensor):
        return answer.device
    if not hasattr(answer, "devices"):  # Only JAX's arrays have them.
        return torch.device("cpu")
    (device,) = answer.devices()
    return torch.device("cpu") if device.platform == "cpu" else torch.device("cuda", device.id)


def check_means(cell: Cell, data: Data, means: Any) -> None:
    """Against the torch route on the CPU in float64, for the first and the last sequence."""
    check_device(cell, means)
    if cell.library in ("gru", "vqf"):  # Other methods, whose answers are not ours.
        return
    runs, chosen = _RUNS if cell.has_particles else 1, _chosen(cell)
    expected = _array(_reference(cell, data, chosen * runs).forward())
    expected = expected.reshape(runs, len(chosen), *expected.shape[1:])
    errors = np.abs(_array(means[:, :_ROWS])[chosen] - expected.mean(0))
    errors = np.nan_to_num(errors - _DEVIATIONS * expected.std(0), nan=np.inf)
    errors[np.isnan(expected).any(0)] = 0  # A filter that is lost there has no answer to match.
    if (error := np.median(errors) if cell.has_particles else errors.max()) > _TOLERANCE:
        raise WrongAnswer(f"its means differ from ours in torch by {error:.2g}")


def check_gradient(cell: Cell, data: Data, contender: Contender, gradient: Any) -> None:
    """A bank's against ours on the CPU. That of particles is random, and need only be finite."""
    check_device(cell, gradient[0])
    if not np.isfinite(_flat(gradient)).all():
        raise WrongAnswer("its gradient is not finite")
    if cell.has_particles or cell.library == "gru":
        return
    if contender.weights is None:
        own = replace(cell, device="cpu", model="user", execution="eager")
        reference, tolerance = next(ours.contenders(own, data)), _PEERS_GRADIENT_TOLERANCE
    else:
        # The very work that is timed, with only the rows counted that the reference has.
        contender.weights.zero_()[_chosen(cell), :_ROWS] = 1
        gradient = [_flat(_gradient(contender))]
        contender.weights.fill_(1)
        reference, tolerance = _reference(cell, data, _chosen(cell)), _GRADIENT_TOLERANCE
    expected = _flat(_gradient(reference))
    share = np.linalg.norm(_flat(gradient) - expected) / np.linalg.norm(expected)
    if not share <= tolerance:
        raise WrongAnswer(f"its gradient differs from ours in torch by {share:.0%}")


def _chosen(cell: Cell) -> list[int]:
    return sorted({0, cell.batch - 1})


def _reference(cell: Cell, data: Data, sequences: list[int]) -> Contender:
    def part(values: Tensor) -> Tensor:
        return values[sequences, :_ROWS].double()

    model = cell.model if cell.library == "torchipf" else "user"
    plain = replace(cell, device="cpu", dtype="float64", model=model, execution="torch")
    few = Data(part(data.y), {key: part(u) for key, u in data.inputs.items()})
    return next(ours.contenders(plain, few))


def _gradient(contender: Contender) -> Any:
    assert contender.with_backward is not None
    return contender.with_backward()


def _array(values: Any) -> np.ndarray:
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values)


def _flat(gradient: Any) -> np.ndarray:
    return np.concatenate([_array(part).ravel() for part in gradient])
