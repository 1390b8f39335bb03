"""Lightning's data modules: simulated sequences or a file's, split and cut into windows."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from torchipf.files import Sequences
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count
from torchipf.training.sources import as_sequences, read_for, simulated
from torchipf.training.windows import Split, WholeSequences, WindowStream, segments, view

HeldOut = float | Sequences | None


class SequenceData(LightningDataModule):
    """Sequences, split into `train`, `validation` and `test`.

    Args:
        sequences: the data.
        validation: what is held out before the test part: a share below 1, a count of sequences
            or rows, or other sequences. 0 or None for nothing.
        test: what is held out at the end, in the same forms.
        by: hold out the last of each "sequence" or the last rows in "time", which the filter
            reaches through the earlier rows. Default: sequences, if there are three or more.
        lead_in: the most earlier rows through which it does so, from the prior. Default: all.
        size: the sequences in a batch, on each device.
        window: the rows between two optimiser steps. The filter's state is carried over, and its
            gradient cut. None for whole sequences.
        burn_in: the rows after the prior that are not scored.
        segment: cut training sequences into stretches this long, which start from the prior.
        stride: the rows between the starts of those stretches. Default: `segment`.
        per_epoch: the windows in an epoch. Default: one pass through the data.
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
        size: int = 8,
        window: int | None = 20,
        burn_in: int = 0,
        segment: int | None = None,
        stride: int | None = None,
        per_epoch: int | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        check_count("size", size)
        check_count("burn_in", burn_in, least=0)
        check_count("lead_in", lead_in or 0, least=0)
        optional = {"window": window, "segment": segment, "stride": stride, "per_epoch": per_epoch}
        for name, value in optional.items():
            if value is not None:
                check_count(name, value)
        by = by or ("sequence" if len(sequences) >= 3 else "time")
        check_choice("by", by, ("sequence", "time"))
        self.size, self.window, self.per_epoch = size, window, per_epoch
        self.seed, self.dtype = seed, dtype

        whole = len(sequences) if by == "sequence" else int(sequences.lengths.max())
        last = whole - _count("test", test, whole)
        first = last - _count("validation", validation, whole)
        if first < 1:
            unit = "sequences" if by == "sequence" else "rows"
            raise ValueError(f"validation and test leave none of the {whole} {unit} to train on")

        def held_out(given: HeldOut, start: int, stop: int) -> Split | None:
            if isinstance(given, Sequences):
                return Split(given, burn_in)
            if stop == start:
                return None
            earlier = 0 if by == "sequence" else start if lead_in is None else min(lead_in, start)
            return Split(_stretch(sequences, by, start, stop, earlier), max(earlier, burn_in))

        train = _stretch(sequences, by, 0, first)
        train = segments(train, segment, stride or segment) if segment else train
        scorable = train.lengths > burn_in
        self.train = Split(view(train, train.offsets[scorable], train.lengths[scorable]), burn_in)
        self.validation = held_out(validation, first, last)
        self.test = held_out(test, last, whole)
        for name in ("train", "validation", "test"):
            split = getattr(self, name)
            if split is not None and not (split.sequences.lengths > burn_in).any():
                raise ValueError(f"burn_in is {burn_in}, which leaves no row of {name} to score")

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
        columns: the arguments of `read_sequences`, and `state_indices`: the component of the
            state that each column of `states` holds.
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
        reading = {"path": path, **(columns or {})}
        for name in ("validation", "test"):
            if isinstance(options.get(name), Mapping):
                options[name] = read_for(model, **{**reading, **options[name]})
        super().__init__(read_for(model, **reading), **options)


def _count(name: str, amount: HeldOut, whole: int) -> int:
    if amount is None or isinstance(amount, Sequences):
        return 0
    if isinstance(amount, float) and 0 <= amount < 1:
        return math.ceil(round(amount * whole, 6))
    if isinstance(amount, int) and amount >= 0:
        return amount
    raise ValueError(f"{name} is {amount!r}, but must be a share below 1 or a whole number")


def _stretch(data: Sequences, by: str, start: int, stop: int, earlier: int = 0) -> Sequences:
    """The sequences `start:stop`, or those rows of every sequence with some `earlier` ones."""
    if by == "sequence":
        return view(data, data.offsets[start:stop], data.lengths[start:stop])
    reaching, first = data.lengths > start, start - earlier
    lengths = data.lengths[reaching].clamp(max=stop) - first
    return view(data, data.offsets[reaching] + first, lengths)
