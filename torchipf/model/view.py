"""A model as filters see it."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from torch import Tensor

from torchipf.model.functions import Part
from torchipf.model.noise import ConstantNoise, FixedNoise
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs, check_covariance
from torchipf.spaces import Space


@dataclass
class View:
    """The two stages of a model, ready to be called on any leading dimensions.

    `audited` holds the kinds of call whose trial they have passed, each with what bars its
    gradient.
    """

    dynamics: Stage
    observation: Stage
    audited: dict[Hashable, str | None] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        """The state's."""
        return self.dynamics.space

    @property
    def stages(self) -> tuple[Stage, Stage]:
        return self.dynamics, self.observation

    @property
    def parts(self) -> tuple[Part, ...]:
        return *self.dynamics.parts, *self.observation.parts

    def takes(self, key: str) -> bool:
        """Whether some part takes the input called `key`."""
        return any(part.takes(key) for part in self.parts)

    def refuse_unknown(self, inputs: Inputs) -> None:
        for key in inputs:
            if not self.takes(key):
                known = sorted({name for part in self.parts for name in part.named})
                raise ValueError(
                    f"inputs has {key!r}, which no part of the model takes "
                    f"(they take {', '.join(map(repr, known)) or 'none'})"
                )

    def check_input_names(self, inputs: Inputs) -> None:
        self.refuse_unknown(inputs)
        for part in self.parts:
            for key in part.required:
                if key not in inputs:
                    raise ValueError(f"{part.name} takes {key!r}, but inputs has no such entry")

    def check_noise(
        self, x: Tensor | None = None, inputs: Inputs | None = None, at: str = ""
    ) -> None:
        """Refuse an indefinite noise: a constant one, or given x, one that is a function."""
        for part in (self.dynamics.noise, self.observation.noise):
            if isinstance(part.function, FixedNoise):
                check_covariance(part.name, part.function())
            elif x is not None and not isinstance(part.function, ConstantNoise):
                value = part.evaluate(x, inputs or {})
                if isinstance(value, Tensor) and value.isfinite().all():
                    check_covariance(f"what {part.name} returned{at}", value)
