"""Stopping a run of `torchipf train` at a signal, and checking that another may go on from it."""

from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback

from torchipf.commands import signals
from torchipf.commands.shared import given_settings, leaves
from torchipf.files import FileError
from torchipf.training import checkpoints
from torchipf.training.building import same_file, same_target
from torchipf.training.callbacks import BestAndLast, can_save

# What a resumed run may change. Anything else would no longer be the same run.
_ADJUSTABLE = ("resume", "trainer", "patience", "max_skipped", "test", "free_run")
# The groups whose keys are the user's own. Any other may have gained keys since the run was saved.
_USERS = ("system", "truth", "reference", "optimizer", "sensor_error")


class StopAtSignal(Callback):
    """At a signal all ranks finish their step, save, and raise `Stopped`. A second does not wait.

    This takes the place of Lightning's handler, which saves nothing and ends with the status 0.
    """

    def __init__(self, saver: BestAndLast | None) -> None:
        self._saver, self._handlers = saver, ExitStack()
        self._received: list[int] = []
        self._steps = 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._received = self._handlers.enter_context(signals.noting())

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._steps = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if can_save(trainer, self._steps) and (number := self._agreed(trainer)):
            if self._saver is not None:
                self._saver.save_last(trainer)
            raise signals.Stopped(number)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        if number := self._agreed(trainer):
            raise signals.Stopped(number)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)
        self._handlers.close()

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self._handlers.close()
        # The processes that this one started would wait for it. Lightning answers the death of
        # one by killing this one too, so it must forget them.
        others = getattr(trainer.strategy.launcher, "procs", [])
        forgotten, others[:] = list(others), []
        for process in forgotten:
            process.kill()

    def _agreed(self, trainer: Trainer) -> int:
        """The number of a signal that any rank has received, or 0."""
        number = torch.tensor(max(self._received, default=0), device=trainer.strategy.root_device)
        return int(trainer.strategy.reduce(number, reduce_op="max"))


def check_resumable(config: dict[str, Any]) -> None:
    """Refuse settings that differ from those of the run in `config["resume"]`.

    What is left to the data takes that run's value, in `config` itself.
    """
    checkpoint = checkpoints.read_checkpoint(config["resume"])
    if "optimizer_states" not in checkpoint:
        raise FileError(f"{config['resume']} holds weights only. Resume from last.ckpt")
    stored = checkpoint[checkpoints.KEY]["config"]
    batches = {"start": "prior", **stored.get("batches", {})}
    config["batches"] |= {k: v for k, v in batches.items() if config["batches"].get(k) == "auto"}
    then, now = (dict(leaves(c)) for c in (stored | {"batches": batches}, config))
    given = given_settings()

    def matters(key: str) -> bool:
        group = key.partition(".")[0]
        is_newer = key not in then and group not in _USERS
        is_default = not any(f"{key}.".startswith(f"{each}.") for each in given)
        return group not in _ADJUSTABLE and key != "data.path" and not (is_newer and is_default)

    changed = [
        f"{key} was {then.get(key)!r} and is {now.get(key)!r}"
        for key in then | now
        if matters(key) and not _same(key, then.get(key), now.get(key))
    ]
    if changed:
        raise FileError(
            f"cannot resume {config['resume']}: {'; '.join(changed[:3])}. "
            "Repeat the settings of the run that saved it"
        )


def _same(key: str, then: Any, now: Any) -> bool:
    if isinstance(then, str) and isinstance(now, str):
        if key.endswith("._target_"):
            return same_target(then, now)
        if key.endswith(".path"):
            return same_file(then, now)
    return then == now
