"""Checkpoints, the progress bar and the trajectory figure of a run."""

import io
import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from matplotlib.figure import Figure
from tqdm import tqdm

from torchipf.files import atomic_output
from torchipf.training.figures import Trajectory, trajectory_figure

MONITOR = "validation/loss"


class AtomicCheckpointIO(TorchCheckpointIO):
    """A checkpoint replaces the one before only once it is whole."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # Torch's own writer would report a full disk as an unexpected position in the file.
        torch.save(checkpoint, content := io.BytesIO())
        with atomic_output(path) as temporary:
            temporary.write_bytes(content.getbuffer())


class BestAndLast(Checkpoint):
    """Writes `last.ckpt` after each epoch, and `best.ckpt` at the lowest validation loss.

    Without validation the last is the best. `last.ckpt` also holds the best weights, so that a
    run that resumes in another folder does not lose them. Training ends with those weights.
    """

    def __init__(self, folder: Path) -> None:
        self.best_path, self.last_path = folder / "best.ckpt", folder / "last.ckpt"
        self._best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._best_is_written = self.last_is_written = False

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        _require_finite(module)
        # Lightning keeps an earlier validation's loss, which then is no lower than the best.
        loss = float(trainer.callback_metrics.get(MONITOR, math.inf))
        # Ranks may differ in the last bit, and one that saved alone would wait for ever.
        loss = trainer.strategy.broadcast(loss)
        if loss < self._best["loss"]:
            weights = {k: v.to("cpu", copy=True) for k, v in module.state_dict().items()}
            self._best, self._best_is_written = {"loss": loss, "weights": weights}, True
            trainer.save_checkpoint(self.best_path, weights_only=False)
        self.save_last(trainer)

    def save_last(self, trainer: Trainer) -> None:
        _require_finite(trainer.lightning_module)
        trainer.save_checkpoint(self.last_path, weights_only=False)
        self.last_is_written = True

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._best["weights"] is not None:
            module.load_state_dict(self._best["weights"])
        if not self._best_is_written:
            trainer.save_checkpoint(self.best_path, weights_only=True)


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
            rows = slice(window.skip, int(window.lengths[0]))
            shown = Trajectory.of(outputs["result"], window.y, window.states, rows)
            self._trajectory = shown.in_stored_numbers(module.filter.model)

    def on_test_batch_end(self, *arguments: Any) -> None:
        self.on_validation_batch_end(*arguments)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        epochs = max(trainer.max_epochs or 0, 1)
        due = (trainer.current_epoch + 1) % math.ceil(epochs / 10) == 0
        if due and trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            writer = trainer.logger.experiment
            writer.add_figure("validation/trajectory", self.figure(), trainer.global_step)
