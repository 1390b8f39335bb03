"""Error against CPU time for one UKF, the bootstrap filter and the default particle filter.

    python examples/error_against_time.py [PROBLEM ...]

It prints a line for each problem and filter, keeps the lines in `error_against_time.json`, skips
those that it finds there, and draws `error_against_time.png`. The default's rule was fixed on the
problems in `TUNED`, and had not met those in `UNSEEN`.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchipf as ipf

RESULTS = Path("error_against_time.json")
GROWTH = ipf.systems.growth()


class Problem(NamedTuple):
    """The error is the length of that of state @ `scored`, over the second half of the time steps.

    `default`, `bootstrap` and `reference` are counts of particles. The last are for the default
    filter too, and are not plotted.
    """

    model: ipf.StateSpaceModel
    scored: Tensor
    steps: int
    runs: int = 208
    default: tuple[int, ...] = (100, 500)
    bootstrap: tuple[int, ...] = (500, 5000)
    reference: tuple[int, ...] = ()


def first(count: int, model: ipf.StateSpaceModel, steps: int, **options) -> Problem:
    return Problem(model, torch.eye(model.state_size)[:, :count], steps, **options)


def growth_beside(linear: int, rotated: bool, **options) -> Problem:
    """The growth model beside states x′ = 0.9x + w, each of which is observed."""
    size = 1 + linear
    axes = torch.linalg.qr(torch.randn(size, size))[0] if rotated else torch.eye(size)

    def dynamics(x: Tensor, t: Tensor) -> Tensor:
        z = x @ axes
        return torch.cat([GROWTH.dynamics(z[:, :1], t), 0.9 * z[:, 1:]], -1) @ axes.T

    def observation(x: Tensor) -> Tensor:
        z = x @ axes
        return torch.cat([GROWTH.observation(z[:, :1]), z[:, 1:]], -1)

    noise = axes * torch.tensor([10.0] + [1.0] * linear) @ axes.T
    prior = ipf.Gaussian([0.0] * size, [5.0] * size)
    model = ipf.StateSpaceModel(dynamics, observation, noise, [1.0] * size, prior)
    return Problem(model, axes[:, :1], 50, **{"default": (100,), "bootstrap": (), **options})


def pendulum() -> Problem:
    """Angle, speed and the logarithm of an unknown stiffness. Only the bob's height is seen."""

    def dynamics(x: Tensor, t: Tensor) -> Tensor:
        angle, speed, stiffness = x.split(1, -1)
        speed = 0.95 * speed - 0.3 * stiffness.exp() * angle.sin() + 0.1 * (0.5 * t).cos()
        return torch.cat([angle + 0.3 * speed, speed, stiffness], -1)

    prior = ipf.Gaussian([0.0, 0.0, 0.5], [0.6, 0.1, 0.1])
    noises = [0.0, 0.002, 0.0], [0.0025]
    return first(
        1, ipf.StateSpaceModel(dynamics, lambda x: x[:, :1].cos(), *noises, prior), 60, runs=96
    )


def tone() -> Problem:
    """The frequency and phase of a tone, which is heard on top of a drifting baseline."""

    def dynamics(x: Tensor) -> Tensor:
        frequency, phase, level, drift = x.split(1, -1)
        return torch.cat([frequency, phase + frequency, level + drift, 0.95 * drift], -1)

    model = ipf.StateSpaceModel(
        dynamics,
        lambda x: x[:, 1:2].sin() + x[:, 2:3],
        [1e-4, 1e-3, 1e-3, 1e-3],
        [0.25],
        ipf.Gaussian([1.2, 0.0, 0.0, 0.0], [0.09, 2.0, 4.0, 0.01]),
    )
    return first(1, model, 60, runs=96)


def volatile_trend() -> Problem:
    """The logarithm of a sensor's variance, which watches a level with a slope."""

    def dynamics(x: Tensor) -> Tensor:
        volatility, level, slope = x.split(1, -1)
        return torch.cat([0.97 * volatility, level + slope, slope], -1)

    model = ipf.StateSpaceModel(
        dynamics,
        lambda x: x[:, 1:2],
        [0.09, 1e-3, 1e-4],
        lambda x: x[:, None, :1].exp(),
        ipf.Gaussian([0.0, 0.0, 0.0], [1.5, 100.0, 1.0]),
    )
    return first(1, model, 60, runs=96)


def fed_well() -> Problem:
    """A double well that a chain of five hidden linear states pushes, seen through a fold."""

    def dynamics(x: Tensor) -> Tensor:
        well, chain = x[:, :1], x[:, 1:]
        well = 0.4 * well + 1.2 * (1.5 * well).tanh() + 0.4 * chain[:, :1]
        return torch.cat([well, 0.6 * chain + 0.3 * chain.roll(-1, -1)], -1)

    def observation(x: Tensor) -> Tensor:
        return torch.cat([(x[:, :1] - 0.1).square(), x[:, -1:]], -1)

    prior = ipf.Gaussian([0.0] * 6, [1.0] * 6)
    return first(
        1, ipf.StateSpaceModel(dynamics, observation, [0.2] * 6, [0.1, 0.1], prior), 60, runs=96
    )


_TO_CONVERGENCE = {"default": (100, 1000), "bootstrap": (1000, 20_000), "reference": (4000,)}
TUNED: dict[str, Callable[[], Problem]] = {
    "growth+9 rotated": partial(
        growth_beside, 9, True, runs=64, default=(20, 100), bootstrap=(500, 5000)
    ),
    "range only": lambda: first(2, ipf.systems.range_only(), 40, **_TO_CONVERGENCE),
    "bearings only": lambda: first(2, ipf.systems.bearings_only(), 40, **_TO_CONVERGENCE),
    "terrain": lambda: first(2, ipf.systems.terrain(), 60, **_TO_CONVERGENCE),
}
UNSEEN = {
    "pendulum": pendulum,
    "tone": tone,
    "volatile trend": volatile_trend,
    "fed well": fed_well,
}
NOT_PLOTTED = {
    "growth+3": partial(growth_beside, 3, False, runs=64),
    "growth+3 rotated": partial(growth_beside, 3, True, runs=64),
    "growth+9": partial(growth_beside, 9, False, runs=64),
    "growth+39": partial(growth_beside, 39, False, runs=16),
    "growth+39 rotated": partial(growth_beside, 39, True, runs=16),
}
PROBLEMS = TUNED | UNSEEN | NOT_PLOTTED


def exact_growth(y: Tensor) -> tuple[Tensor, Tensor]:
    """The growth state's mean and variance (runs, time, 1), by quadrature."""
    grid = torch.linspace(-40, 40, 801, dtype=torch.float64)[:, None]
    belief, moments = (-grid.T.square() / 10).softmax(-1), []
    for t, seen in enumerate(y[..., :1].unbind(1), start=1):
        moved = GROWTH.dynamics(grid, torch.tensor(float(t)))
        belief = belief @ (-(grid.T - moved).square() / 20).softmax(-1)
        belief = (belief.log() - (seen - GROWTH.observation(grid.T)).square() / 2).softmax(-1)
        moments.append(belief @ torch.cat([grid, grid.square()], -1))
    mean, square = torch.stack(moments, 1).float().split(1, -1)
    return mean, square - mean.square()


def estimate(
    filter: ipf.Filter, problem: Problem, y: Tensor, inputs: dict[str, Tensor]
) -> tuple[Tensor, Tensor, float]:
    """The scored means and variances, and the CPU seconds for a time step of one run."""
    group = 16 if hasattr(filter, "num_particles") else len(y)  # Few enough to stay in the cache.
    inputs = {name: value[:group] for name, value in inputs.items()}
    generator = torch.Generator().manual_seed(1)
    filter(y[:group, :2], {name: value[:, :2] for name, value in inputs.items()})  # Compiles.
    start = time.process_time()
    results = [filter(part, inputs, generator=generator) for part in y.split(group)]
    seconds = (time.process_time() - start) / y.shape[:2].numel()
    mean, variance = (torch.cat([getattr(r, key) for r in results]) for key in ("mean", "variance"))
    return mean @ problem.scored, variance @ problem.scored.square(), seconds


def scores(mean: Tensor, variance: Tensor, truth: Tensor) -> dict[str, float]:
    """A run has diverged if its error is NaN, or five times what the filter expects of itself."""
    half = truth.shape[1] // 2
    squares, variance = (mean - truth)[:, half:].square(), variance[:, half:]
    return {
        "rmse": squares.sum(-1).nanmean().sqrt().item(),
        "median": squares.sum(-1).mean(1).nanmedian().sqrt().item(),
        "coverage": (squares < 1.645**2 * variance).float().mean().item(),
        "lost": 1 - (squares.sum((1, 2)) < 25 * variance.sum((1, 2))).float().mean().item(),
    }


@torch.no_grad()
def measure(name: str, found: dict[str, dict[str, float]]) -> None:
    """Add the filters that are not yet among those `found`."""
    torch.manual_seed(0)
    problem = PROBLEMS[name]()
    model, t = problem.model, torch.arange(1.0, problem.steps + 1)[:, None]
    inputs = {"t": t.expand(problem.runs, -1, -1)} if model.view.takes("t") else {}
    x, y = ipf.simulate(model, problem.steps, problem.runs, inputs=inputs)
    truth, bank = x @ problem.scored, ipf.UKFBank(model, fuse=True)
    if name.startswith("growth"):
        found["exact"] = scores(*exact_growth(y), truth)
    filters: dict[str, ipf.Filter] = {"UKF 1": bank} if problem.bootstrap else {}
    for kind, counts in ("default", problem.default), ("reference", problem.reference):
        filters |= {f"{kind} {n}": ipf.ImplicitParticleFilter(bank, n) for n in counts}
    for n in problem.bootstrap:
        filters[f"bootstrap {n}"] = ipf.BootstrapParticleFilter(model, n, fuse=True)
    for label, filter in filters.items():
        if label not in found:
            mean, variance, seconds = estimate(filter, problem, y, inputs)
            found[label] = scores(mean, variance, truth) | {"µs": 1e6 * seconds}
            if problem.scored.count_nonzero() > problem.scored.shape[1]:
                # Variances alone do not give the interval of a sum of components.
                del found[label]["coverage"], found[label]["lost"]
    for label, line in found.items():
        print(f"{name:18} {label:16}", *(f"{k} {v:<8.4g}" for k, v in line.items()), flush=True)


def draw(results: dict[str, dict[str, dict[str, float]]]) -> Figure:
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    titles = "The rule was fixed on these", "It had not met these"
    for part, names, title in zip(figure.subfigures(2), (TUNED, UNSEEN), titles, strict=True):
        part.suptitle(title, fontweight="bold")
        for axes, name in zip(part.subplots(1, len(names)), names, strict=True):
            for kind, style in ("UKF", "ks"), ("bootstrap", "C1^-"), ("default", "C0o-"):
                lines = {k: line for k, line in results.get(name, {}).items() if k.startswith(kind)}
                points = [(line["µs"], line["rmse"]) for line in lines.values()]
                axes.plot(*zip(*points, strict=True), style, label=kind)
                for label, point in zip(lines, points, strict=True):
                    text = f"{int(label.split()[1]):,}"
                    offset = (0, -12 if kind == "default" else 6)
                    place = {"xytext": offset, "textcoords": "offset points", "ha": "center"}
                    axes.annotate(text, point, fontsize=8, color=style[:-2] or "k", **place)
            axes.margins(0.12, 0.15)
            axes.set(title=name, xscale="log", xlabel="CPU µs a time step", ylim=(0, None))
            axes.spines[["top", "right"]].set_visible(False)
        part.axes[0].set_ylabel("RMSE")
    figure.axes[0].legend(loc="lower left", frameon=False)
    return figure


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ipf.LostSequenceWarning)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in sys.argv[1:] or PROBLEMS:
        measure(name, results.setdefault(name, {}))
        RESULTS.write_text(json.dumps(results, indent=1))
    draw(results).savefig(RESULTS.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
