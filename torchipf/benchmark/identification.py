"""Learning the Silverbox from its data within a time budget, by torchipf and by its peers.

Each run has a process of its own: `python -m torchipf.benchmark.identification REQUEST`.
"""

import importlib
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchipf.files import read_sequences
from torchipf.filters import EKFBank
from torchipf.fitting import fit
from torchipf.nn import NeuralModel

IDENTIFICATION_PEERS = ("deepSI", "jax_sysid")

# The benchmark's own split. Training takes the first three quarters of the multisine record.
_TRAINING = slice(40_650, 105_712)
_TESTS = {"multisine": slice(105_712, 127_400), "arrow": slice(100, 40_575)}
_KNOWN = 50  # The outputs that a free run may read, which are not scored.


@dataclass(frozen=True)
class Run:
    """One library's training, which is asked to stop after `budget` seconds."""

    library: str
    budget: float
    states: int
    seed: int


@dataclass(frozen=True)
class Score:
    """The CPU seconds that training took and each free run's RMSE in mV, or why there are none."""

    cpu_seconds: float | None = None
    multisine: float | None = None
    arrow: float | None = None
    failure: str | None = None


class Record(NamedTuple):
    """The input and the output in volts, each (time,)."""

    u: Tensor
    y: Tensor


Simulator = Callable[[Tensor, Tensor], Tensor]
"""From a whole input and the first outputs to the outputs that follow those."""


def read_silverbox(path: str) -> Record:
    data = read_sequences(path, "V2", inputs={"u": "V1"})
    if len(data.y) < (needed := _TESTS["multisine"].stop):
        raise ValueError(
            f"{path} has {len(data.y):,} time steps, but the Silverbox's split needs {needed:,}"
        )
    if gaps := int(data.y[:needed].isnan().sum()):
        raise ValueError(f"{path} lacks {gaps:,} values of V2, but the Silverbox has no gaps")
    return Record(data.inputs["u"][:, 0], data.y[:, 0])


def measure(run: Run, whole: Record) -> Score:
    """Train and score in this process. No library is shown an output on which it is scored."""
    # Imports are not timed, and torch's first optimiser spends seconds on some.
    importlib.import_module("jax_sysid.models" if run.library == "jax_sysid" else run.library)
    if run.library == "deepSI":
        torch.optim.Adam([torch.zeros(1)])
    torch.manual_seed(run.seed)
    start = _cpu_seconds()
    simulate = LEARNERS[run.library](Record(whole.u[_TRAINING], whole.y[_TRAINING]), run)
    seconds = round(_cpu_seconds() - start, 2)  # The clock ticks no finer.

    errors = {}
    for name, steps in _TESTS.items():
        u, y = whole.u[steps], whole.y[steps]
        with torch.no_grad():
            errors[name] = 1000 * (simulate(u, y[:_KNOWN]) - y[_KNOWN:]).square().mean().sqrt()
    finite = {name: error.item() for name, error in errors.items() if error.isfinite()}
    diverged = " and the ".join(name for name in errors if name not in finite)
    return Score(seconds, **finite, failure=f"diverged on the {diverged}" if diverged else None)


def _cpu_seconds() -> float:
    """Child processes count, since the C++ compiler is one."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


# The libraries


def _torchipf(training: Record, run: Run) -> Simulator:
    bank = EKFBank(NeuralModel(states=run.states, observations=1, inputs={"u": 1}).double())
    u, y = (values.view(1, -1, 1) for values in training)
    fit(bank, y, {"u": u}, objective="simulation", max_seconds=run.budget, seed=run.seed)

    def simulate(u: Tensor, first: Tensor) -> Tensor:
        y = torch.full_like(u, torch.nan)
        y[: len(first)] = first
        result = bank(y.view(1, -1, 1), {"u": u.view(1, -1, 1)})
        return result.predicted_observation[0, len(first) :, 0]

    return simulate


def _deepsi(training: Record, run: Run) -> Simulator:
    """SUBNET, with the settings of deepSI's README and its ninth of the data for validation."""
    import deepSI

    start, lags, out_of_time = _cpu_seconds(), 20, False
    data = deepSI.Input_output_data(u=training.u.numpy(), y=training.y.numpy())
    # Records of the README's length run as one batch. One long one would eat into the budget.
    starts = range(len(data) - len(data) // 9000 * 1000, len(data), 1000)
    fitted, held_out = data[: starts[0]], [data[at : at + 1000] for at in starts]
    model = deepSI.SUBNET(*deepSI.get_nu_ny_and_auto_norm(data), nx=run.states, nb=lags, na=lags)

    # It has no time limit, but keeps its best validated model when it is interrupted. So it is
    # stopped just after a validation, and loses no step.
    def validation_loss(*arguments: Any) -> Tensor:
        nonlocal out_of_time
        out_of_time = _cpu_seconds() - start >= run.budget
        return deepSI.fitting.compute_NMSE(*arguments)

    def training_loss(*arguments: Any) -> Tensor:
        if out_of_time:
            raise KeyboardInterrupt
        return deepSI.fitting.compute_NMSE(*arguments)

    settings = {"n_its": 10**9, "T": 20, "batch_size": 256, "val_freq": 100}
    # Its checkpoints would otherwise stay in the user's home folder.
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(deepSI.fitting, "get_checkpoint_dir", lambda: folder),
    ):
        deepSI.fit(
            model, fitted, held_out, loss_fun=training_loss, val_fun=validation_loss, **settings
        )

    def simulate(u: Tensor, first: Tensor) -> Tensor:
        past, future = u[None].float().tensor_split([len(first)], dim=1)
        return model(past[:, -lags:], first[None, -lags:].float(), future)[0]

    return simulate


def _jax_sysid(training: Record, run: Run) -> Simulator:
    """The residual network of jax-sysid's README, from its starting values, by L-BFGS."""
    import jax
    from jax_sysid.models import Model
    from jax_sysid.utils import standard_scale

    def network(z: Any, weights: Any) -> Any:
        linear, inner, outer, inner_bias, bias = weights
        return linear @ z + outer @ jax.nn.sigmoid(inner @ z + inner_bias) + bias

    def dynamics(x: Any, u: Any, params: Any) -> Any:
        return network(jax.numpy.concatenate([x, u]), params[:5])

    def observation(x: Any, u: Any, params: Any) -> Any:
        return network(x, params[5:])

    start, n, hidden = _cpu_seconds(), run.states, 5
    normal = np.random.default_rng(run.seed).normal
    jax.config.update("jax_enable_x64", True)
    (u, u_mean, u_gain), (y, y_mean, y_gain) = (
        standard_scale(values[:, None].numpy()) for values in training
    )
    moving = [
        np.c_[0.5 * np.eye(n), normal(0, 0.1, n)],
        np.c_[normal(0, 0.1, (hidden, n)), normal(0, 0.5, hidden)],
        normal(0, 0.5, (n, hidden)),
    ]
    seeing = [normal(0, 0.1, (1, n)), normal(0, 0.5, (hidden, n)), normal(0, 0.5, (1, hidden))]
    model = Model(n, 1, 1, state_fcn=jax.jit(dynamics), output_fcn=jax.jit(observation))
    model.init([*moving, np.zeros(hidden), np.zeros(n), *seeing, np.zeros(hidden), np.zeros(1)])
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=0, lbfgs_epochs=10**9, iprint=-1)

    # It has no time limit either, but the SciPy solver under it stops when a callback says so.
    def stop_when_late(_: Any) -> None:
        if _cpu_seconds() - start >= run.budget:
            raise StopIteration

    def limited(*arguments: Any, **options: Any) -> Any:
        return minimize(*arguments, **options | {"callback": stop_when_late})

    minimize = scipy.optimize.minimize
    with mock.patch.object(scipy.optimize, "minimize", limited):
        model.fit(y, u)

    def simulate(u: Tensor, first: Tensor) -> Tensor:
        inputs = (u[:, None].numpy() - u_mean) * u_gain
        known = (first[:, None].numpy() - y_mean) * y_gain
        x0 = model.learn_x0(inputs[: len(first)], known, RTS_epochs=10, verbosity=False)
        outputs = np.array(model.predict(x0, inputs)[0]) / y_gain + y_mean
        return torch.from_numpy(outputs[len(first) :, 0])

    return simulate


LEARNERS: dict[str, Callable[[Record, Run], Simulator]] = {
    "torchipf": _torchipf,
    "deepSI": _deepsi,
    "jax_sysid": _jax_sysid,
}


# The process


def measure_apart(run: Run, path: str, time_limit: float) -> Score:
    """`measure` in a new process, on one thread and with nothing compiled in its cache."""
    command = [sys.executable, "-m", __name__, json.dumps({"run": asdict(run), "path": path})]
    threads = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "MKL", "OPENBLAS")}
    threads["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | threads | {"XDG_CACHE_HOME": cache}
        timeout = time_limit if time_limit < math.inf else None
        try:
            done = subprocess.run(command, capture_output=True, timeout=timeout, env=environment)
        except subprocess.TimeoutExpired:
            return Score(failure=f"past the time limit of {time_limit:g} s")
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return Score(failure=f"exit status {done.returncode}: {said[-200:]}")
    return Score(**json.loads(done.stdout.splitlines()[-1]))


def main(request: dict[str, Any]) -> None:
    score = measure(Run(**request["run"]), read_silverbox(request["path"]))
    print(f"\n{json.dumps(asdict(score))}")  # A library's progress may have left a line open.


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
