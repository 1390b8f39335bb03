"""A model as filters see it."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchipf.model.audit import audit_map, audit_noise
from torchipf.model.noise import ConstantNoise, FixedNoise
from torchipf.model.parts import Part, check_takes_noise
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs, check_covariance
from torchipf.model.trial import neutral_count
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

    def audit(
        self,
        like: Tensor,
        inputs: Inputs,
        width: int | None = None,
        *,
        jacobians: bool = False,
        gradients: bool = False,
    ) -> int:
        """Try every part on a state like (batch, ..., n), and return the observation's width.

        `inputs` are one row's, and `width` is that of y where it is known. The flags say whether
        Jacobians, and gradients, will be taken through the parts. No value is read.
        """
        size = like.shape[-1]
        rows = neutral_count(size, width)
        with torch.inference_mode(False), torch.enable_grad():
            x = like.detach().flatten(0, -2)[:1].repeat(1, rows, 1).requires_grad_(gradients)
            inputs = {key: value[:1].detach() for key, value in inputs.items()}
            _audit_stage(self.dynamics, x, inputs, size, "the state", jacobians)
            return _audit_stage(self.observation, x, inputs, width, "y", jacobians)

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


def _audit_stage(
    stage: Stage, x: Tensor, inputs: Inputs, size: int | None, owner: str, jacobians: bool
) -> int:
    if stage.function.inner is not None:
        check_takes_noise(stage.function, stage.noise.name)
    size = audit_map(stage.function, x, inputs, size, owner, jacobian=jacobians)
    stage.space.check(size, "observation_space" if owner == "y" else "state_space", owner)
    if stage.space.is_own:
        stage.space.origin(stage.function(x, inputs))
    owner = owner if stage.space.freedom(size) == size else f"a step of {owner}"
    audit_noise(stage.noise, x, inputs, stage.noise_size(size), owner)
    return size
