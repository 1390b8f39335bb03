"""Naming the sequences that a call lost, which a step cannot do without reading from the device."""

import warnings

from torch import Tensor

from torchipf.filters.results import FilterResult, LostSequenceWarning
from torchipf.filters.rows import Rows
from torchipf.model.state_space import StateSpaceModel


def report_lost(
    name: str, model: StateSpaceModel, result: FilterResult, rows: Rows, start: Tensor
) -> None:
    """Raise if an indefinite noise is to blame, and otherwise warn. `start` is the first mean."""
    lost = ~(result.mean.sum(-1) + result.variance.sum(-1) + result.log_likelihood).isfinite()
    if not lost.any():
        return
    sequences = lost.any(1).nonzero().flatten().tolist()
    places = []
    for sequence in sequences[:10]:
        step = int(lost[sequence].nonzero()[0])
        places.append(f"sequence {sequence} at step {step}")
        before = result.mean[sequence, step - 1] if step else start[sequence]
        inputs = {key: value[sequence] for key, value in rows[step].inputs.items()}
        model._check_noise(before.detach(), inputs, f" for {places[-1]}")
    warnings.warn(
        f"{name} lost {', '.join(places)}"
        + (f" and {len(sequences) - 10} more" if len(sequences) > 10 else "")
        + ": the model returned NaN, the estimate diverged, or the observation is impossible "
        "under the model. The other sequences are unaffected",
        LostSequenceWarning,
        stacklevel=2,
    )
