"""Finding a float64 input that a float32 run rounds by enough to change a part's result."""

import torch
from torch import Tensor

from torchipf.model.parts import Part
from torchipf.model.trial import Trial, attempt, spread_out

# The share of a result that rounding must reach: ten thousand times what it does to any number.
_VISIBLE = 1e-3


def rounded_input(part: Part, trial: Trial) -> str | None:
    """A warning about the first such input, if there is one.

    The values alone cannot tell: a clock and a jittery time step can differ in the same digit.
    """
    for key in filter(part.takes, trial.inputs):
        cast, given = trial.inputs[key], trial.given[key]
        if given.dtype != torch.float64 or cast.dtype == torch.float64:
            continue
        given = given.reshape(len(given), -1, given.shape[-1]).expand_as(cast).flatten(0, 1)
        # The difference is NaN or large wherever a gap or padding has been filled.
        real = given.to(cast.dtype) == cast.flatten(0, 1)
        error = (given - cast.flatten(0, 1)).where(real, 0)
        if error.any() and _shows(part, trial, key, error):
            return (
                f"inputs[{key!r}] is float64, but the run is in float32, which rounds it by up to "
                f"{error.abs().max():.2g} and so changes what {part.name} returns. Give y in "
                "float64 and call double() on the filter, or subtract an origin from the input"
            )
    return None


def _shows(part: Part, trial: Trial, key: str, error: Tensor) -> bool:
    """Whether putting back the `error` (batch · time, k) of an input moves the part's result."""
    x = trial.states()
    worst, affected = error.abs().amax(-1).argmax(), error.any(-1).nonzero().flatten()
    rows = affected[(spread_out(x[:, 0]) * len(affected)).long()]
    rows[0] = worst
    inputs = {name: value.flatten(0, 1)[rows] for name, value in trial.inputs.items()}
    cast, error = inputs[key], error[rows]

    def moves(start: Tensor, *ends: Tensor) -> bool | None:
        results = [attempt(part, x, inputs | {key: u}) for u in (start, *ends)]
        if len(found := [result for result in results if result is not None]) < len(results):
            return None
        size = found[0].nan_to_num(0, 0, 0).abs().amax(0)
        allowed = _VISIBLE * size + 32 * torch.finfo(x.dtype).eps * size.max()
        return all(((end - found[0]).abs() > allowed).any() for end in found[1:])

    exactly = moves(cast.double(), cast + error)
    if exactly is not None:
        return exactly
    # A layer takes no float64. Both neighbours must tell, or the input merely sits on a threshold.
    neighbours = (cast.nextafter(cast + side * torch.inf) for side in (-1, 1))
    return bool(moves(cast, *(each.where(error != 0, cast) for each in neighbours)))
