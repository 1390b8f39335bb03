"""The LightningModule: truncated backpropagation through a filter that carries its state."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchipf.checks.failures import UNKNOWN_CAUSE, Divergence, collecting_divergences, has_diverged
from torchipf.compiler.policy import Job, part_of
from torchipf.config import checkpoints
from torchipf.config.sources import inputs_on, seeded
from torchipf.evaluation.metrics import Mean
from torchipf.filters import Filter, FilterResult
from torchipf.fitting.parameters import NOTHING_TO_LEARN, learned_values
from torchipf.model.tensors import check_count, select
from torchipf.training.back_off import BackOff
from torchipf.training.batches import Window
from torchipf.training.data import SequenceData
from torchipf.training.objective import Objective, pooled, scores_of
from torchipf.training.rates import network_rate, parameter_groups

_TRAINING, _SCORING, _ESTIMATING, _RETRYING = 2, 3, 4, 5
# The starts of segments are estimated anew after a pass, but at most once in so many steps.
_FRESH_STEPS = 20
_STEPS_BETWEEN_VALUES = 10
# A window with fewer observed values than this is too noisy to be fitted on its own.
_FEW_VALUES = 1000
# A run is compiled from its start if this fraction of its steps would be worth compiling.
_FORESIGHT = 0.1


@dataclass
class _Step:
    """What one optimiser step remembers. L-BFGS evaluates its window many times."""

    origin: Any
    """The carried state from which every evaluation starts."""
    evaluations: int = 0
    weights: list[Tensor] | None = None
    """Those of the first evaluation, if its gradient was finite."""
    loss: Tensor | None = None
    """That of the first evaluation."""
    failed: bool = False


class FilterModule(LightningModule):
    """Learns a filter's model from the windows of `SimulatedData` or `FileData`.

    Args:
        filter: any filter.
        objective: what to minimise. Default: the negative log-likelihood.
        optimizer: makes the optimiser from the parameters. Default: Adam at 0.05.
        network_lr: the learning rate of the networks' weights, which `optimizer` then gets as a
            parameter group. "auto" is 0.01, or less for wide layers, under the default optimiser.
            Under any other it is None, which leaves one rate for all parameters.
        warmup: the optimiser steps over which the learning rate rises from zero.
        floor: the fraction of the learning rate to which a cosine takes it. 1 keeps it constant.
        max_skipped: stop with an error after this many consecutive non-finite steps.
        seed: of the filter's draws.
        config: plain values to store in checkpoints. `load_filter` needs `system` and `filter`.
    """

    def __init__(
        self,
        filter: Filter,
        objective: Objective | None = None,
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] | None = None,
        *,
        network_lr: float | Literal["auto"] | None = "auto",
        warmup: int = 0,
        floor: float = 0.05,
        max_skipped: int = 10,
        seed: int = 0,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        check_count("warmup", warmup, least=0)
        check_count("max_skipped", max_skipped)
        if not 0 <= floor <= 1:
            raise ValueError(f"floor is {floor}, but must be in [0, 1]")
        is_rate = isinstance(network_lr, int | float) and 0 <= network_lr < math.inf
        if not is_rate and network_lr not in ("auto", None):
            raise ValueError(f"network_lr is {network_lr!r}, but must be a rate, auto or None")
        self._network_lr = None if network_lr == "auto" and optimizer else network_lr
        self.filter, self.objective = filter, objective or Objective()
        self._optimizer = optimizer or partial(torch.optim.Adam, lr=0.05)
        self._warmup, self._floor, self._max_skipped = warmup, floor, max_skipped
        self._seed, self._config = seed, dict(config or {})
        self.skipped_steps = self._skipped_in_a_row = 0
        self._planned_steps: float = 0
        self._carried: Any = None
        # The states before all segments, and the windows trained on since those were estimated.
        self._starts: Any = None
        self._starts_age = 0
        self._step = _Step(None)
        self._cause: str | None = None
        self._stored: list[list[Tensor]] = []
        self._stored_starts: list[Tensor] = []
        self._totals: dict[str, Mean] = {}
        self.back_off = BackOff()
        # Those of one optimiser step, which are several if gradients accumulate.
        self._windows: list[Window] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that an earlier release pickled lacks these attributes."""
        super().__setstate__({"_network_lr": None, "back_off": BackOff(), "_windows": []} | state)

    def setup(self, stage: str) -> None:
        """Lightning calls this before it loads a checkpoint, and before it scores the start."""
        if stage != "fit":
            return
        # The parameters that are learned may differ from those of an earlier fit.
        self.back_off, self._windows = BackOff(), []
        data = getattr(self.trainer, "datamodule", None)
        for model in (model for model in self.filter.models() if model.needs_data):
            if not isinstance(data, SequenceData):
                raise ValueError(
                    f"this {type(model).__name__} takes its scales from the training data: give "
                    "the trainer datamodule=FileData(...) or SimulatedData(...), or first call "
                    "model.initialise(y, inputs, lengths)"
                )
            data.initialise(model)

    def configure_optimizers(self) -> Any:
        if not self._learned:
            raise ValueError(NOTHING_TO_LEARN)
        rate = network_rate(self) if self._network_lr == "auto" else self._network_lr
        optimizer = self._optimizer(parameter_groups(self, rate))
        steps = self._planned_steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            cosine = (1 + math.cos(math.pi * min(step / max(steps, 1), 1))) / 2
            rise, fall = (step + 1) / (self._warmup + 1), self._floor + (1 - self._floor) * cosine
            return min(rise, fall) * self.back_off.rate_factor

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @property
    def _learned(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def transfer_batch_to_device(self, window: Window, device: torch.device, index: int) -> Window:
        window = window._replace(inputs=inputs_on(device, window.inputs))
        return super().transfer_batch_to_device(window, device, index)

    def on_train_batch_start(self, window: Window, index: int) -> None:
        self._step = _Step(self._carried if window.continues else None)
        self._windows.append(window)
        if window.origins is not None:
            self._refresh_starts(window)
        if self.logger and self.global_step % _STEPS_BETWEEN_VALUES == 0:
            self.logger.log_metrics(self._parameter_values(), self.global_step)
        if index == 1 and not self.current_epoch and self.trainer.is_global_zero:
            self._warn_of_overfitting(window)

    def _refresh_starts(self, window: Window) -> None:
        origins, done = window.origins, self.trainer.fit_loop.total_batch_idx
        self._starts_age += 1
        is_stale = self._starts_age > max(_FRESH_STEPS, origins.rows // window.y.shape[:2].numel())
        if self._starts is None or (is_stale and not window.continues):
            with part_of(
                Job(len(origins), origins.rows * (1 + self._planned_steps / _FRESH_STEPS))
            ):
                generator = self._generator(_ESTIMATING, done)
                self._starts, self._starts_age = (
                    origins.estimate(self.filter, window.y, generator),
                    1,
                )

    def _origin(self, window: Window, generator: torch.Generator) -> Any:
        """The state before a window, or None for the prior."""
        if window.continues or window.origins is None:
            return self._step.origin
        # A log's first segment does start from the prior, which may be learnable.
        prior = self.filter.initial_state(len(window.y), generator=generator)
        is_first = window.origins.is_first.to(self.device)[window.indices]
        return prior.map(
            partial(select, is_first), self._starts.map(lambda part: part[window.indices])
        )

    def _warn_of_overfitting(self, window: Window) -> None:
        values = int((~window.y.isnan()).sum())
        if isinstance(self.trainer.optimizers[0], torch.optim.LBFGS) and values < _FEW_VALUES:
            warnings.warn(
                f"LBFGS fits each window on its own, and a window of {values} observed values can "
                "take a variance to zero for good. Use larger batches or windows, best all the "
                "data in one",
                stacklevel=1,
            )

    def training_step(self, window: Window, index: int) -> Tensor:
        # Each step has a generator of its own, so that a resumed run draws what this one would.
        generator = self._generator(
            _TRAINING, self.global_rank, self.trainer.fit_loop.total_batch_idx
        )
        step, origin = self._step, self._origin(window, generator)
        done, planned = self.trainer.fit_loop.total_batch_idx, self._planned_steps
        with collecting_divergences() as diverged, part_of(self._job(window, done, planned)):
            terms, result = self.objective.measure(self.filter, window, origin, generator)
        loss = self.objective.loss(terms)
        if not step.evaluations:
            self._carry(result, generator)
            self._cause = self._cause or _cause(diverged, result, window)
            self.log("train/loss", loss, prog_bar=True, batch_size=1)
        step.evaluations += 1
        if self.trainer.world_size > 1:
            # An optimiser that looks at the loss must decide alike on all ranks, or they hang.
            loss = loss - loss.detach() + self.trainer.strategy.reduce(loss.detach().clone())
        step.loss = loss.detach() if step.loss is None else step.loss
        return self._tied_to_all(loss)

    def _tied_to_all(self, loss: Tensor) -> Tensor:
        # This adds zero. It gives every parameter a gradient, as DDP demands, and makes all of
        # them NaN on every rank if a rank's loss is not finite.
        return loss + 0 * loss.detach() * sum(parameter.sum() for parameter in self._learned)

    def _job(self, window: Window, done: int, planned: float) -> Job:
        """The work that decides if a window is compiled, after `done` of `planned` like it.

        Compiled and eager steps round differently. So this follows from the place in the run
        alone, and a resumed run makes the choices of the unbroken one.
        """
        windows = max(done + 1, _FORESIGHT * planned)
        return Job(windows * self.objective.calls(window), windows * window.y.shape[1])

    def _carry(self, result: FilterResult, generator: torch.Generator) -> None:
        """Keep the state for the next window. A diverged sequence restarts from the prior."""
        self._carried = result.state.detach()
        alive = (result.mean.sum(-1) + result.variance.sum(-1))[:, -1].isfinite()
        alive &= result.log_likelihood[:, -1].isfinite()
        if not alive.all():
            fresh = self.filter.initial_state(len(alive), generator=generator).detach()
            self._carried = self._carried.map(partial(select, alive), fresh)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Runs after each evaluation's backward pass."""
        gradients = [p.grad for p in self._learned if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        if not norm.isfinite():
            optimizer.zero_grad(set_to_none=True)  # An optimiser passes over what has no gradient.
            self._step.failed = True
        elif self._step.evaluations == 1:
            self._step.weights = [parameter.detach().clone() for parameter in self._learned]
            self.log("train/gradient_norm", norm, batch_size=1)

    def optimizer_step(
        self, epoch: int, index: int, optimizer: Any, closure: Callable[[], Any] | None = None
    ) -> None:
        optimizer.step(closure=closure)
        step = self._step
        if step.weights is not None and step.loss is not None:
            self.back_off.note_finite(step.weights, float(step.loss))
        if not step.failed:
            self._skipped_in_a_row, self._cause = 0, None
        else:
            self._skip(optimizer)
        self._windows = []
        self.log("train/skipped_steps", float(self.skipped_steps), batch_size=1)
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"], batch_size=1)

    def _skip(self, optimizer: torch.optim.Optimizer) -> None:
        if self._step.weights is not None:
            # The optimiser moved on before it failed: undo that, and what it learned on the way.
            self._set_weights(self._step.weights)
            optimizer.state.clear()
        self.skipped_steps += 1
        self._skipped_in_a_row += 1
        if self._skipped_in_a_row >= self._max_skipped:
            raise self._not_finite(is_rate_at_fault=self._try_good_weights())
        if self.back_off.note_failure(self.global_step) and self._try_good_weights():
            self.back_off.note_return()
            # The momentum points to the failure, and the starts may be those of bad weights.
            optimizer.state.clear()
            self._starts = None

    def _try_good_weights(self) -> bool:
        """Return to them if they are finite on the step's windows, where the present ones are not.

        If they fail too, the data or the model are at fault, and going back would only undo work.
        """
        if not self.back_off.good:
            return False
        present = [parameter.detach().clone() for parameter in self._learned]
        self._set_weights(self.back_off.good)
        done, failed = self.trainer.fit_loop.total_batch_idx, False
        generator = self._generator(_RETRYING, self.global_rank, done)
        for window in self._windows:
            # From the prior, since the carried state is the work of the present weights.
            with collecting_divergences(), part_of(self._job(window, done, self._planned_steps)):
                terms, result = self.objective.measure(self.filter, window, None, generator)
            loss = self._tied_to_all(self.objective.loss(terms))
            norm = torch.nn.utils.get_total_norm(torch.autograd.grad(loss, self._learned))
            failed |= not norm.isfinite()
        flag = torch.tensor(int(failed), device=self.device)
        if self.trainer.strategy.reduce(flag, reduce_op="max"):
            self._set_weights(present)
            return False
        self._carry(result, generator)
        return True

    @torch.no_grad()
    def _set_weights(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self._learned, values, strict=True):
            parameter.copy_(value)

    def on_train_end(self) -> None:
        if self.skipped_steps and self.skipped_steps >= self.global_step:
            raise self._not_finite(is_rate_at_fault=bool(self.back_off.good))

    def _not_finite(self, is_rate_at_fault: bool) -> ValueError:
        if is_rate_at_fault:
            advice = "Try a lower learning rate: earlier weights are finite on the same data"
        elif self.back_off.good:
            advice = (
                "Earlier weights, which were finite elsewhere, fail there too. So the fault lies "
                "in that part of the data, or in the model"
            )
        else:
            advice = "No step was taken, so the fault lies in the model as it starts, or the data"
        return ValueError(
            f"training stopped: the loss or its gradient was not finite {self._skipped_in_a_row} "
            f"times in a row. {self._cause or ''}{advice}"
        )

    def on_train_epoch_end(self) -> None:
        self.log_dict(self._parameter_values())

    def _parameter_values(self) -> dict[str, float]:
        return {f"parameters/{k}": v for k, v in learned_values(self.filter.model).items()}

    def validation_step(self, window: Window, index: int) -> dict[str, FilterResult]:
        generator = self._generator(_SCORING, index)
        done = (index + 1) * (self.current_epoch + 1) - 1
        with part_of(self._job(window, done, planned=0)):
            terms, result = self.objective.score(self.filter, window, generator)
        self._totals = pooled(self._totals, terms)
        return {"result": result}

    def test_step(self, window: Window, index: int) -> dict[str, FilterResult]:
        return self.validation_step(window, index)

    def predict_step(self, window: Window, index: int) -> dict[str, Tensor]:
        """The tensors of the filter's result, by name."""
        generator = self._generator(_SCORING, index)
        result = self.filter(window.y, window.inputs, window.lengths, generator=generator)
        return {name: value for name, value in vars(result).items() if isinstance(value, Tensor)}

    def on_validation_epoch_end(self) -> None:
        self._log_totals("validation")

    def on_test_epoch_end(self) -> None:
        self._log_totals("test")

    def _log_totals(self, stage: str) -> None:
        """Every rank scores all the held-out data with the same draws, so none need be asked."""
        totals, self._totals = self._totals, {}
        self.log(f"{stage}/loss", self.objective.loss(totals), prog_bar=True)
        self.log_dict({f"{stage}/{name}": value for name, value in scores_of(totals).items()})

    def _generator(self, *purpose: int) -> torch.Generator:
        return seeded(self._seed, *purpose, device=self.device)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = [] if self._carried is None else self._carried.to("cpu").tensors()
        carried: list[Any] = [own] * self.trainer.world_size
        if len(carried) > 1:
            torch.distributed.all_gather_object(carried, own)
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            "config": self._config,
            "carried": carried,
            "skipped": [self.skipped_steps, self._skipped_in_a_row],
            "starts": [] if self._starts is None else list(self._starts.to("cpu").tensors()),
            "starts_age": self._starts_age,
            "back_off": dict(vars(self.back_off)),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self._skipped_in_a_row = checkpoint[checkpoints.KEY]["skipped"]
        self._stored = checkpoint[checkpoints.KEY]["carried"]
        self._stored_starts = checkpoint[checkpoints.KEY].get("starts", [])
        self._starts_age = checkpoint[checkpoints.KEY].get("starts_age", 0)
        self.back_off = BackOff(**checkpoint[checkpoints.KEY].get("back_off", {}))

    def on_train_start(self) -> None:
        stored, self._stored = self._stored, []
        if stored and len(stored) != self.trainer.world_size:
            raise ValueError(
                f"the checkpoint was saved on {len(stored)} devices, and resumes on as many only"
            )
        if stored and (tensors := stored[self.global_rank]):
            self._carried = self._state_of(tensors)
        if self._stored_starts:
            self._starts = self._state_of(self._stored_starts)

    @torch.no_grad()
    def _state_of(self, tensors: list[Tensor]) -> Any:
        form = self.filter.initial_state(len(tensors[0]), generator=self._generator())
        return form.map(lambda _: tensors.pop(0).to(self.device))


def _cause(divergences: list[Divergence], result: FilterResult, window: Window) -> str | None:
    """The sentence that says where a sequence of the window diverged, and through which part."""
    diverged = has_diverged(result)
    if not divergences or not diverged.any():
        return None
    step, sequence = diverged.T.nonzero()[0].tolist()
    causes = (each.cause for each in divergences if each.sequence == sequence and each.cause)
    return (
        f"The filter diverged in a sequence or segment at its step {window.start + step}: "
        f"{next(causes, UNKNOWN_CAUSE)}. "
    )
