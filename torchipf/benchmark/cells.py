"""The cells of a benchmark, each one library on one piece of work, and what is measured."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchipf.benchmark.models import SIZES
from torchipf.model.tensors import check_choice, check_count

PEERS = ("dynamax", "filterpy", "gru", "vqf")
_CHOICES = {
    "filter": ("ukf", "ekf", "uipf", "eipf", "bootstrap"),
    "problem": ("lorenz96", *SIZES),
    "dtype": ("float32", "float64"),
    "model": ("shipped", "user"),
    "execution": ("eager", "fused", "torch", "compiled", "cuda_graph"),
    "backward": (False, True),
}


@dataclass(frozen=True)
class Cell:
    """One piece of work for one library. `conf/benchmark.yaml` explains the fields."""

    filter: str
    particles: int
    batch: int
    size: int
    steps: int
    dtype: str
    model: str
    execution: str
    backward: bool
    checkpoint_steps: int | None
    device: str
    library: str = "torchipf"
    problem: str = "lorenz96"

    @property
    def members(self) -> int:
        return self.batch * self.particles

    @property
    def has_particles(self) -> bool:
        return self.filter not in ("ukf", "ekf")

    @property
    def on_cpu(self) -> "Cell":
        """The same work as it runs on the CPU by default."""
        return replace(self, device="cpu", execution="eager")

    def for_peer(self, library: str) -> "Cell | None":
        """The same work for another library, if that has the filter and the gradients."""
        serves = {
            "dynamax": self.problem in ("lorenz96", "robot", "drone"),
            "filterpy": self.problem == "lorenz96" and not self.backward,
            "gru": self.problem == "layer",
            "vqf": self.problem == "imu" and not self.backward,
        }
        if self.has_particles or not serves[library]:
            return None
        dtype, device = (
            ("float64", "cpu") if library in ("filterpy", "vqf") else (self.dtype, self.device)
        )
        own_way = {"model": "its own", "execution": "its best", "checkpoint_steps": None}
        return replace(self, library=library, dtype=dtype, device=device, **own_way)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Measurement:
    """Seconds for the whole sequence, the best of the repeats, and the reason for any missing."""

    forward: float | None = None
    with_backward: float | None = None
    first_call: float | None = None
    peak_bytes: int | None = None
    failure: str | None = None
    route: str | None = None

    @property
    def seconds(self) -> float | None:
        """The time of the cell's whole work."""
        return None if self.failure else self.with_backward or self.forward

    def ended_by(self, failure: str) -> "Measurement":
        """What had been measured when the cell failed."""
        return replace(self, failure=f"backward: {failure}" if self.forward else failure)


class Data(NamedTuple):
    """A cell's observations (batch, time, m), and its inputs."""

    y: Tensor
    inputs: dict[str, Tensor]


class Contender(NamedTuple):
    """One way to do a cell's work, which is finished when the call returns.

    `forward` returns the filtered means, and `with_backward` the likelihood's gradient for each
    parameter. `route` says how the next call would run. Ours weight each time step's term of the
    gradient by `weights` (batch, time), which may be changed in place.
    """

    forward: Callable[[], Any]
    with_backward: Callable[[], Any] | None = None
    route: Callable[[], str] | None = None
    weights: Tensor | None = None


def sweep(settings: Mapping[str, Any], device: str) -> Iterator[Cell]:
    """Every combination of the settings that are lists. A bank has one member a sequence."""
    settings = {"filter" if key == "filters" else key: value for key, value in settings.items()}
    names = [field.name for field in fields(Cell) if field.name not in ("device", "library")]
    for key in settings:
        check_choice("a benchmark setting", key, names)
    lists = [value if isinstance(value, list) else [value] for value in settings.values()]
    for values in itertools.product(*lists):
        chosen = dict(zip(settings, values, strict=True))
        for key, choices in _CHOICES.items():
            check_choice(key, chosen[key], choices)
        for key, least in (("particles", 1), ("batch", 1), ("size", 4), ("steps", 1)):
            check_count(key, chosen[key], least)
        cell = Cell(**chosen, device=device)
        cell = replace(cell, size=SIZES.get(cell.problem, cell.size))
        yield cell if cell.has_particles else replace(cell, particles=1)
