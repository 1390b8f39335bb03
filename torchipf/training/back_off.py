"""When a run whose steps are not finite goes back to earlier weights, and to which."""

import math
from dataclasses import dataclass, field
from statistics import median

from torch import Tensor

# Weights are good once so many finite steps have followed them, with losses no worse than the
# first. Those of the last finite step would not do: they may already be at the brink.
_PROOF = 20
# One step that is not finite may be an accident. Two within so many steps are not.
_CLOSE = 10
_FACTOR, _MOST_BACK_OFFS = 0.3, 8


@dataclass
class BackOff:
    """The last good weights of a run. Its fields are tensors and plain values, for checkpoints."""

    count: int = 0
    good: list[Tensor] = field(default_factory=list)
    candidate: list[Tensor] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    """Of the finite steps since the candidate."""
    first_loss: float = math.inf
    last_failure: float = -math.inf

    @property
    def rate_factor(self) -> float:
        return _FACTOR**self.count

    def note_finite(self, weights: list[Tensor], loss: float) -> None:
        """These weights had a finite loss and gradient."""
        if not self.good:
            self.good, self.first_loss = weights, loss
        if not self.losses:
            self.candidate = weights
        self.losses.append(loss)
        if len(self.losses) == _PROOF:
            if median(self.losses) <= self.first_loss:
                self.good = self.candidate
            self.losses = []

    def note_failure(self, step: int) -> bool:
        """This step was not finite. Returns whether it is time to try the good weights."""
        earlier, self.last_failure = self.last_failure, step
        return step - earlier <= _CLOSE and self.count < _MOST_BACK_OFFS

    def note_return(self) -> None:
        self.count += 1
        self.losses = []
