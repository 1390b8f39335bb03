"""What filters return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchipf.runtime.torch_export import pass_as_dict
from torchipf.saving import Saved


@dataclass(frozen=True)
class FilterResult(Saved):
    """A filter's estimates. From `step`, the same fields come without the time dimension.

    Attributes:
        mean: (batch, time, n), of the state given the observations so far.
        variance: (batch, time, n).
        covariance: (batch, time, n, n), when asked for.
        ess: (batch, time), the effective sample size, for particle filters.
        log_likelihood: (batch, time), log p(yₜ | earlier rows); 0 where nothing is observed.
        predicted_observation: (batch, time, m), before the update.
        predicted_observation_variance: (batch, time, m).
        nis: (batch, time), the normalised innovation squared. If the model fits, its expectation
            is the number of observed components.
        state: pass it as `state=` to go on. It has `.detach()` and `.to()`.
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None
    ess: Tensor | None
    log_likelihood: Tensor
    predicted_observation: Tensor
    predicted_observation_variance: Tensor
    nis: Tensor
    state: Any


pass_as_dict(FilterResult, FilterResult.parts, FilterResult.from_parts)


class Summary(NamedTuple):
    """What a state says about x: the first fields of a `FilterResult`."""

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None
    ess: Tensor | None


class Evidence(NamedTuple):
    """How a row of y compares with its prediction: the next fields of a `FilterResult`."""

    log_likelihood: Tensor
    predicted_observation: Tensor
    predicted_observation_variance: Tensor
    nis: Tensor


class LostSequenceWarning(RuntimeWarning):
    """A sequence's estimate stopped being finite. The other sequences are unaffected."""
