"""What filters return."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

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
        log_likelihood: (batch, time), log p(yₜ | y₁, ..., yₜ₋₁); 0 where nothing is observed.
        predicted_observation: (batch, time, m), before the update.
        predicted_observation_variance: (batch, time, m).
        nis: (batch, time), the normalised innovation squared. If the model fits, its expectation
            is the number of observed components.
        state: pass it as `state=` to go on. It has `.detach()` and `.to()`.
        extras: any fields that the filter adds, by name. Each is an attribute too.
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
    extras: dict[str, Tensor] | None = None

    @staticmethod
    def of(fields: Mapping[str, Any], state: Any) -> "FilterResult":
        """From the fields of a `Summary` and of an `Evidence`, and any others."""
        extras = dict(fields)
        usual = {name: extras.pop(name) for name in (*Summary._fields, *Evidence._fields)}
        if "state" in extras or "extras" in extras:
            raise ValueError("a filter cannot add a field called state or extras to its result")
        return FilterResult(**usual, state=state, extras=extras or None)

    def parts(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "extras" or x is not None}

    if not TYPE_CHECKING:  # Or a misspelt field would pass.

        def __getattr__(self, name: str) -> Tensor:
            if self.extras is None or name not in self.extras:
                raise AttributeError(f"'FilterResult' object has no attribute {name!r}")
            return self.extras[name]


pass_as_dict(FilterResult, FilterResult.parts, FilterResult.from_parts)


class Summary(NamedTuple):
    """What a state says about x: the first fields of a `FilterResult`."""

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None
    ess: Tensor | None

    def adding(self, **fields: Tensor) -> dict[str, Any]:
        """These fields and more, each (batch, ...), for `summarise` to return."""
        return self._asdict() | fields


class Evidence(NamedTuple):
    """How an observation compares with its prediction: the next fields of a `FilterResult`."""

    log_likelihood: Tensor
    predicted_observation: Tensor
    predicted_observation_variance: Tensor
    nis: Tensor

    def adding(self, **fields: Tensor) -> dict[str, Any]:
        """These fields and more, each (batch, ...), for `advance` to return."""
        return self._asdict() | fields


def fields_of(part: Summary | Evidence | Mapping[str, Any]) -> dict[str, Any]:
    return dict(zip(part._fields, part, strict=True)) if isinstance(part, tuple) else dict(part)


class LostSequenceWarning(RuntimeWarning):
    """A sequence diverged: its estimate stopped being finite. The others are unaffected."""
