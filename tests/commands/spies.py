"""Callbacks that the runs in `test_processes` name in their configs."""

import os
import signal

import torch
from lightning.pytorch.callbacks import Callback


class Kill(Callback):
    """Ends its own process with no warning, as a cluster's scheduler does."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            os.kill(os.getpid(), signal.SIGKILL)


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
