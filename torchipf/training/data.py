"""Lightning's data modules: simulated sequences or a file's, split and cut into windows."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule

from torchipf.config.sources import as_sequences, initialise, read_for, simulated
from torchipf.config.splits import HeldOut, Split, divide, view, with_records
from torchipf.files import Sequences
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count
from torchipf.training import batches
from torchipf.training.batches import WholeSequences, WindowStream

Auto = Literal["auto"]

# A network trains for so many optimiser steps in so many epochs, unless its data are very few.
_NETWORK_STEPS, _NETWORK_EPOCHS, _MOST_PASSES = 1500, 10, 100


class SequenceData(LightningDataModule):
    """Sequences, split into `train`, `validation` and `test`.

    With "auto" for `size`, `window`, `segment` or `per_epoch`, that is chosen from the data.

    Args:
        sequences: the data.
        validation: what is held out before the test part: a fraction below 1, a count of
            sequences or time steps, or other sequences. 0 or None for nothing.
        test: what is held out at the end, in the same forms.
        by: hold out the last of each "sequence" or the last steps in "time", which the filter
            reaches through the earlier ones. Default: sequences, if there are three or more.
        lead_in: the most earlier time steps through which it does so, from the prior. Default: all.
        size: the sequences in a batch, on each device.
        window: the time steps between two optimiser steps. The filter's state is carried over, and
            its gradient cut. None for whole sequences.
        burn_in: the time steps after the prior that are not scored.
        segment: cut training sequences into segments this long.
        stride: the time steps between the starts of those segments. Default: `segment`.
        per_epoch: the windows in an epoch. Default: one pass through the data.
        start: a segment starts from the "prior", or from the filter's "estimate" at that step.
            "auto" is the estimate, unless both `segment` and `burn_in` are set.
        for_network: let "auto" choose for a network, which needs many optimiser steps.
        true_states: False drops them, for a model whose states mean something else.
        seed: of the shuffling.
        dtype: of the batches.
    """

    def __init__(
        self,
        sequences: Sequences,
        *,
        validation: HeldOut = 0.125,
        test: HeldOut = 0.125,
        by: str | None = None,
        lead_in: int | None = None,
        size: int | Auto = 8,
        window: int | Auto | None = 20,
        burn_in: int = 0,
        segment: int | Auto | None = None,
        stride: int | None = None,
        per_epoch: int | Auto | None = None,
        start: str = "prior",
        for_network: bool = False,
        true_states: bool = True,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        given = {"size": size, "window": window, "segment": segment, "per_epoch": per_epoch}
        for name, value in given.items():
            if value != "auto" and (value is not None or name == "size"):
                check_count(name, value)
        if stride is not None:
            check_count("stride", stride)
        check_choice("start", start, ("auto", "estimate", "prior"))
        self.seed, self.dtype = seed, dtype
        if not true_states:
            sequences, validation, test = map(_without_states, (sequences, validation, test))

        train, self.validation, self.test = divide(
            sequences, validation, test, by, lead_in, burn_in
        )
        self.size, self.window, self.segment, self.per_epoch = batches.plan(
            train.sequences, for_network, **given
        )
        if start == "auto":
            start = "prior" if burn_in and segment != "auto" else "estimate"
        self.from_estimates = bool(self.segment) and start == "estimate"
        self._uncut = train.sequences
        self.train = self._cut(train, stride or (None if segment == "auto" else self.segment))
        if for_network and per_epoch == "auto":
            self.per_epoch = max(self._per_pass(), self._network_steps() // _NETWORK_EPOCHS)

    def network_epochs(self) -> int:
        """The epochs that hold as many optimiser steps as a network needs."""
        return math.ceil(self._network_steps() / (self.per_epoch or self._per_pass()))

    def _network_steps(self) -> int:
        return min(_NETWORK_STEPS, _MOST_PASSES * self._per_pass())

    def _per_pass(self) -> int:
        """The windows of one pass on one device."""
        settings = self.train, self.size, self.window, None, self.dtype, self.seed
        return len(WindowStream(*settings, rank=0, ranks=1, taken=lambda: 0))

    def initialise(self, model: StateSpaceModel) -> None:
        """Let a model that needs data take its scales and its start from the training split."""
        # If the model draws, every rank and every copy of the model must draw alike.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            initialise(model, self._uncut)

    def _cut(self, train: Split, stride: int | None) -> Split:
        """The sequences or segments that have a time step to score."""
        data, burn_in = _longer_than(train.skip, train.sequences), train.skip
        if self.segment is None:
            return Split(data, burn_in)
        # A segment that starts from an estimate needs no burn-in but that of its log.
        first = burn_in if self.from_estimates else 0
        lengths = (data.lengths - first).tolist()
        if stride is None:
            starts = batches.spread(lengths, self.segment, self.size)
        else:
            starts = batches.strided(lengths, self.segment, stride)
        starts = [[first + start for start in own] for own in starts]
        pieces = batches.cut(data, starts, self.segment)
        if self.from_estimates:
            return Split(pieces, origins=batches.Origins(data, starts))
        return Split(_longer_than(burn_in, pieces), burn_in)

    def train_dataloader(self) -> WindowStream:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return WindowStream(
            *(self.train, self.size, self.window, self.per_epoch, self.dtype, self.seed),
            *(rank, ranks),
            taken=lambda: trainer.fit_loop.total_batch_idx + 1 if trainer else 0,
        )

    def val_dataloader(self) -> Any:
        return self._whole(self.validation)

    def test_dataloader(self) -> Any:
        return self._whole(self.test)

    def predict_dataloader(self) -> Any:
        return self._whole(self.test)

    def _whole(self, split: Split | None) -> WholeSequences | list[Any]:
        return WholeSequences(split, self.size, self.dtype) if split else []


class SimulatedData(SequenceData):
    """Sequences drawn from the model `truth`, with their true states.

    Args:
        truth: the model to draw from.
        simulation: `sequences`, `steps`, and optionally `spin_up`, `inputs` and `seed`.
        **options: as for `SequenceData`.
    """

    def __init__(
        self, truth: StateSpaceModel, simulation: Mapping[str, Any], **options: Any
    ) -> None:
        super().__init__(as_sequences(simulated(truth, **simulation)), **options)


class FileData(SequenceData):
    """The sequences in a text, Parquet, NumPy or MATLAB file.

    Args:
        model: the model that will be given them.
        path: the file.
        columns: the arguments of `read_sequences`; `state_indices`, the component of the state
            that each column of `states` holds; `rows`, as (start, stop); and `lags`, as {"u": 3}.
        **options: as for `SequenceData`. `validation` and `test` may also be dicts of the
            `path` or the columns in which another record differs.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        path: str | Path,
        columns: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        options = with_records(model, path, columns or {}, options)
        super().__init__(read_for(model, path, **(columns or {})), **options)


def _without_states(data: Any) -> Any:
    return replace(data, states=None, state_names=[]) if isinstance(data, Sequences) else data


def _longer_than(burn_in: int, data: Sequences) -> Sequences:
    if not (scorable := data.lengths > burn_in).any():
        raise ValueError(f"burn_in is {burn_in}, which leaves no time step of train to score")
    return view(data, data.offsets[scorable], data.lengths[scorable])
