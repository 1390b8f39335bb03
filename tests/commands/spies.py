"""Callbacks that the runs of these tests name in their configs."""

import signal

import torch
from lightning.pytorch.callbacks import Callback


class Kill(Callback):
    """Signals its own process during a step, as a cluster's scheduler or a keyboard does."""

    def __init__(self, step, names=("SIGKILL",), rank=0):
        self.step, self.names, self.rank = step, names, rank

    def on_before_optimizer_step(self, trainer, *_):
        if (trainer.global_step + 1, trainer.global_rank) == (self.step, self.rank):
            for name in self.names:
                signal.raise_signal(getattr(signal, name))


class Disagree(Callback):
    """After the first epoch, puts the ranks' validation losses an ulp either side of the best."""

    def on_train_epoch_end(self, trainer, module):
        side = 2.0 * trainer.global_rank if trainer.current_epoch else 1.0
        trainer.callback_metrics["validation/loss"] = torch.tensor(1.0).nextafter(
            torch.tensor(side)
        )


class Record(Callback):
    """Saves what each rank saw, drew and learned."""

    def __init__(self):
        self.seen = {"y": [], "seeds": []}

    def on_train_start(self, trainer, module):
        def note(filter, arguments):
            if torch.is_grad_enabled():
                self.seen["y"].append(arguments[0].tolist())
                self.seen["seeds"].append(arguments[-1].initial_seed())

        module.filter.register_forward_pre_hook(note)

    def on_train_end(self, trainer, module):
        self.seen["weights"] = [parameter.tolist() for parameter in module.parameters()]
        torch.save(self.seen, f"{trainer.default_root_dir}/rank_{trainer.global_rank}.pt")
