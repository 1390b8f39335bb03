"""Which sequences or time steps are learned from, and which are held out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchipf.config.sources import read_for
from torchipf.files import Sequences
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count

HeldOut = float | Sequences | None


@dataclass(frozen=True)
class Split:
    """Sequences that are filtered from their start, and scored after `skip` time steps."""

    sequences: Sequences
    skip: int = 0
    origins: Any = None
    """The `Origins` of training, if these are segments that start from the filter's estimates."""

    def __len__(self) -> int:
        return len(self.sequences)


class Splits(NamedTuple):
    train: Split
    validation: Split | None
    test: Split | None


def divide(
    sequences: Sequences,
    validation: HeldOut = None,
    test: HeldOut = None,
    by: str | None = None,
    lead_in: int | None = None,
    burn_in: int = 0,
) -> Splits:
    """The arguments are those of `SequenceData`."""
    check_count("burn_in", burn_in, least=0)
    check_count("lead_in", lead_in or 0, least=0)
    by = by or ("sequence" if len(sequences) >= 3 else "time")
    check_choice("by", by, ("sequence", "time"))
    whole = len(sequences) if by == "sequence" else int(sequences.lengths.max())
    last = whole - _count("test", test, whole)
    first = last - _count("validation", validation, whole)
    if first < 1:
        unit = "sequences" if by == "sequence" else "time steps"
        raise ValueError(f"validation and test leave none of the {whole} {unit} to train on")

    def held_out(given: HeldOut, start: int, stop: int) -> Split | None:
        if isinstance(given, Sequences):
            return Split(given, burn_in)
        if stop == start:
            return None
        earlier = 0 if by == "sequence" else start if lead_in is None else min(lead_in, start)
        return Split(_part(sequences, by, start, stop, earlier), max(earlier, burn_in))

    train = Split(_part(sequences, by, 0, first), burn_in)
    splits = Splits(train, held_out(validation, first, last), held_out(test, last, whole))
    for name, split in splits._asdict().items():
        if split is not None and not (split.sequences.lengths > burn_in).any():
            raise ValueError(f"burn_in is {burn_in}, which leaves no time step of {name} to score")
    return splits


def with_records(
    model: StateSpaceModel, path: str | Path, columns: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options, in which a held-out part that is described as another record has been read."""
    return {
        name: read_for(model, **{"path": path, **columns, **value})
        if name in ("validation", "test") and isinstance(value, Mapping)
        else value
        for name, value in options.items()
    }


def _count(name: str, amount: HeldOut, whole: int) -> int:
    if amount is None or isinstance(amount, Sequences):
        return 0
    if isinstance(amount, float) and 0 <= amount < 1:
        return math.ceil(round(amount * whole, 6))
    if isinstance(amount, int) and amount >= 0:
        return amount
    raise ValueError(f"{name} is {amount!r}, but must be a fraction below 1 or a whole number")


def _part(data: Sequences, by: str, start: int, stop: int, earlier: int = 0) -> Sequences:
    """The sequences `start:stop`, or those time steps of each with some `earlier` ones."""
    if by == "sequence":
        return view(data, data.offsets[start:stop], data.lengths[start:stop])
    reaching, first = data.lengths > start, start - earlier
    lengths = data.lengths[reaching].clamp(max=stop) - first
    return view(data, data.offsets[reaching] + first, lengths)


def view(data: Sequences, offsets: Tensor, lengths: Tensor) -> Sequences:
    """Segments of the same data, which may overlap, as sequences of their own."""
    segments = replace(data, lengths=lengths)
    vars(segments)["offsets"] = offsets  # The cached property assumes that they lie end to end.
    return segments
