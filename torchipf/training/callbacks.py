"""Checkpoints, the progress bar and the trajectory figure of a run."""

import math
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from torchipf.config import checkpoints
from torchipf.evaluation.plots import Trajectory, trajectory_figure

MONITOR = "validation/loss"
_SECONDS_BETWEEN_SAVES = 60.0


class AtomicCheckpointIO(TorchCheckpointIO):
    """A checkpoint replaces the one before only once it is whole."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        checkpoints.save(checkpoint, path)


class BestAndLast(Checkpoint):
    """Writes `last.ckpt` after each epoch, and `best.ckpt` at the lowest validation loss.

    Without validation the last is the best. If Lightning's sanity check takes all the validation
    data, the starting weights compete too. `last.ckpt` also holds the best weights, so that a run
    that resumes in another folder still has them, and within a long epoch it is written every
    minute. Training ends with the best weights.
    """

    def __init__(self, folder: Path) -> None:
        self.best_path, self.last_path = folder / "best.ckpt", folder / "last.ckpt"
        self._best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._best_is_written = self._start_is_unsaved = self.last_is_written = False
        self._saved_at, self._steps = math.inf, 0
        # The validation loss after each count of epochs.
        self.losses: dict[int, float] = {}
        # The sum and the count of the finite training losses, of the epochs that ended there.
        self._sums: dict[int, tuple[float, int]] = {}

    @property
    def training_losses(self) -> dict[int, float]:
        return {epochs: total / count for epochs, (total, count) in self._sums.items()}

    def state_dict(self) -> dict[str, Any]:
        return self._best | {"losses": self.losses, "sums": self._sums}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best, self.losses = state_dict, state_dict.get("losses", {})
        self._sums = state_dict.get("sums", {})

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        is_whole = trainer.sanity_checking and trainer.num_sanity_val_steps == math.inf
        if is_whole and trainer.global_step == 0:
            self._start_is_unsaved = self._competes(trainer, module, epochs=0)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._saved_at = time.monotonic()

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._steps = trainer.global_step

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Tensor) -> None:
        if math.isfinite(value := float(loss.detach())):
            total, count = self._sums.get(trainer.current_epoch + 1, (0.0, 0))
            self._sums[trainer.current_epoch + 1] = total + value, count + 1

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        is_due = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
        if can_save(trainer, self._steps) and trainer.strategy.broadcast(is_due):
            self.save_last(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        _require_finite(module)
        if self._competes(trainer, module, epochs=trainer.current_epoch + 1):
            self._best_is_written, self._start_is_unsaved = True, False
            trainer.save_checkpoint(self.best_path, weights_only=False)
        self.save_last(trainer)

    def _competes(self, trainer: Trainer, module: LightningModule, epochs: int) -> bool:
        """Note the validation loss, and keep the weights if it is the lowest so far."""
        if MONITOR not in trainer.callback_metrics:
            return False
        # Lightning keeps an earlier validation's loss, which then is no lower than the best.
        # Ranks may differ in the last bit, and one that saved alone would wait for ever.
        loss = trainer.strategy.broadcast(float(trainer.callback_metrics[MONITOR]))
        self.losses[epochs] = loss
        if is_best := loss < self._best["loss"]:
            self._best = {"loss": loss, "weights": _weights(module)}
        return is_best

    def save_last(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        _require_finite(module)
        trainer.save_checkpoint(self.last_path, weights_only=False)
        self.last_is_written, self._saved_at = True, time.monotonic()
        if self._start_is_unsaved:
            current, self._start_is_unsaved = _weights(module), False
            module.load_state_dict(self._best["weights"])
            trainer.save_checkpoint(self.best_path, weights_only=True)
            module.load_state_dict(current)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        # A run that was cut short of its first validation has nothing to set against its start.
        if self._best["weights"] is not None and set(self.losses) != {0}:
            module.load_state_dict(self._best["weights"])
        if not self._best_is_written:
            trainer.save_checkpoint(self.best_path, weights_only=True)


def can_save(trainer: Trainer, steps_before: int) -> bool:
    """Whether the batch that has just ended is a place to save within an epoch.

    A checkpoint holds no gradients that are still accumulating, and an epoch's last step has a
    validation and a checkpoint of its own to come.
    """
    return trainer.global_step > steps_before and not trainer.is_last_batch


def _weights(module: LightningModule) -> dict[str, Any]:
    return {name: value.to("cpu", copy=True) for name, value in module.state_dict().items()}


def _require_finite(module: LightningModule) -> None:
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise ValueError(
            "training stopped: a parameter is no longer finite. Try a lower learning rate"
        )


class Progress(ProgressBar):
    """One bar for the whole run."""

    _bar: tqdm | None = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total, done = trainer.estimated_stepping_batches, trainer.global_step
        self._bar = tqdm(
            desc="training", total=total, initial=done, mininterval=1, disable=not self._enabled
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        assert self._bar is not None
        self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class TrajectoryFigure(Callback):
    """Draws the first held-out sequence: for TensorBoard ten times a run, and after a test."""

    def __init__(self, state_names: list[str], observation_names: list[str]) -> None:
        self._names = state_names, observation_names
        self._trajectory: Trajectory | None = None

    def figure(self) -> Figure | None:
        return self._trajectory and trajectory_figure(self._trajectory, *self._names)

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, window: Any, index: int, *_: Any
    ) -> None:
        if index == 0:
            steps = slice(window.skip, int(window.lengths[0]))
            shown = Trajectory.of(outputs["result"], window.y, window.states, steps)
            self._trajectory = shown.in_stored_numbers(module.filter.model)

    def on_test_batch_end(self, *arguments: Any) -> None:
        self.on_validation_batch_end(*arguments)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        epochs = max(trainer.max_epochs or 0, 1)
        due = (trainer.current_epoch + 1) % math.ceil(epochs / 10) == 0
        due = due and not trainer.sanity_checking
        if due and trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            writer = trainer.logger.experiment
            writer.add_figure("validation/trajectory", self.figure(), trainer.global_step)
