"""A state-space model for a system whose equations are not known."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, FullNoise, Gaussian, StateSpaceModel
from torchipf.model.noise import ConstantNoise, rescale
from torchipf.model.tensors import Inputs, check_count
from torchipf.nn.networks import check_sizes, of_width
from torchipf.nn.subspace import identify
from torchipf.nn.wrappers import signature

# A correlated process noise has n(n + 1)/2 numbers to learn.
_MOST_CORRELATED = 8
# A lone time constant of a tenth of the record then costs 50 nats.
_MEMORY_COST = 200


class NeuralModel(StateSpaceModel):
    """A linear model plus a network, in the dynamics and in the observation.

        xₜ = A·z + b + network(z) + wₜ,            z = [xₜ₋₁, ũₜ]
        yₜ = ȳ + σ·(C·z + d + network(z)) + vₜ,    z = [xₜ, ũₜ]

    ũ are the standardised inputs, and ȳ and σ the mean and deviation of y. The first `fit` or
    `train` takes those from the data, with a stable linear model and its noise, and the networks
    start at zero. Their tanh units are bounded, so a stable A keeps every run bounded. The states
    have no units and no meaning of their own.

    Args:
        states: n, the system's order. A few more help on a long record, and harm on a short one.
        observations: m, the components of y.
        inputs: the name and width of each input, such as `{"u": 1}`.
        hidden: the widths of each network's hidden layers. With none, the model is linear.

    Example:
        >>> model = NeuralModel(states=4, observations=1, inputs={"u": 1})
        >>> report = torchipf.fit(torchipf.EKFBank(model), y, {"u": u}, objective="simulation")
    """

    is_initialised: Tensor
    has_latent_states = True

    def __init__(
        self,
        states: int,
        observations: int,
        inputs: Mapping[str, int] | None = None,
        hidden: Sequence[int] = (16,),
    ) -> None:
        check_count("states", states)
        check_count("observations", observations)
        check_sizes(hidden, inputs := {} if inputs is None else inputs)
        kind = FullNoise if states <= _MOST_CORRELATED else DiagonalNoise
        super().__init__(
            LinearPlusNetwork(states, states, inputs, hidden),
            LinearPlusNetwork(states, observations, inputs, hidden),
            kind(torch.ones(states)),
            DiagonalNoise(torch.ones(observations)),
            Gaussian(torch.zeros(states), torch.ones(states)),
        )
        self.register_buffer("is_initialised", torch.tensor(False))

    @property
    def needs_data(self) -> bool:
        return not self.is_initialised

    @torch.no_grad()
    def initialise(self, y: Tensor, inputs: Inputs, lengths: Tensor) -> None:
        moving, seeing, lengths = self.dynamics, self.observation, lengths.cpu()
        for name, part in (("dynamics", moving), ("observation", seeing)):
            if not (isinstance(part, LinearPlusNetwork) and part.linear.weight.requires_grad):
                raise ValueError(
                    f"the NeuralModel's {name} is frozen or replaced, but has yet to take its "
                    "start from the data. Fit the whole model once first"
                )
        y = of_width("y", y, len(seeing.output_mean), "NeuralModel").cpu().double()
        u = seeing.joined_inputs(y, {name: value.cpu() for name, value in inputs.items()})
        active = torch.arange(y.shape[1]) < lengths.unsqueeze(-1)
        if y[active].isinf().any() or not u[active].isfinite().all():
            raise ValueError("y may have NaN for a gap, but otherwise y and inputs must be finite")
        y = _standardise(y, active, seeing.output_mean, seeing.output_scale)
        u = _standardise(u, active, seeing.input_mean, seeing.input_scale)
        moving.input_mean.copy_(seeing.input_mean)
        moving.input_scale.copy_(seeing.input_scale)

        found = identify(y, u, lengths, self.state_size)
        for part, matrix in ((moving, found.dynamics), (seeing, found.observation)):
            part.linear.weight.copy_(matrix[:, :-1])
            part.linear.bias.copy_(matrix[:, -1])
        variances = (
            found.process_variance,
            found.observation_variance * seeing.output_scale.cpu() ** 2,
        )
        for noise, variance in zip(
            (self.process_noise, self.observation_noise), variances, strict=True
        ):
            # A noise that the user has put in place of the model's own keeps its values.
            if isinstance(noise, ConstantNoise) and (noise.variance == 1).all():
                rescale(noise, variance, even_if_frozen=True)
        self.is_initialised.fill_(True)

    def penalty(self, steps: int) -> Tensor:
        """Keeps A stable, and its time constants well within the length of the record.

        A slower mode would serve as a clock, by which a network learns the noise by heart.
        """
        poles = torch.linalg.eigvals(self.dynamics.linear.weight[:, : self.state_size].cpu())
        if poles.abs().max() >= 1:
            return torch.tensor(math.inf)
        # This is Σₖ (tr Aᵏ)² from k = 1, which is smooth in A even where poles meet.
        memory = (1 / (1 - poles.outer(poles))).real.sum() - len(poles) ** 2
        return (_MEMORY_COST * memory / steps).square() / 2


class LinearPlusNetwork(nn.Module):
    """(..., n) -> (..., size): a layer and a tanh network side by side, on standardised inputs."""

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(
        self, states: int, size: int, inputs: Mapping[str, int], hidden: Sequence[int]
    ) -> None:
        super().__init__()
        self.input_sizes, width = dict(inputs), sum(inputs.values())
        for name, count in (("input", width), ("output", size)):
            self.register_buffer(f"{name}_mean", torch.zeros(count))
            self.register_buffer(f"{name}_scale", torch.ones(count))
        self.linear = nn.Linear(states + width, size)
        self.network = _tanh_network([states + width, *hidden], size) if hidden else None
        self.__signature__ = signature(self.input_sizes)

    def joined_inputs(self, like: Tensor, inputs: Inputs) -> Tensor:
        """Side by side, with the leading dimensions and the type of `like`."""
        columns = [
            of_width(f"inputs[{name!r}]", inputs[name], width, "NeuralModel").to(like.dtype)
            for name, width in self.input_sizes.items()
        ]
        return torch.cat(columns, -1) if columns else like[..., :0]

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        if self.input_sizes:
            u = (self.joined_inputs(x, inputs) - self.input_mean) / self.input_scale
            x = torch.cat([x, u], -1)
        z = x.to(self.linear.weight.dtype)  # So that a float32 model takes NumPy's float64 data.
        value = self.linear(z) if self.network is None else self.linear(z) + self.network(z)
        return self.output_mean + self.output_scale * value.to(x.dtype)


def _tanh_network(widths: Sequence[int], size: int) -> nn.Sequential:
    """It starts at zero, with units that bend at different places within the data."""
    layers: list[nn.Module] = []
    for before, after in pairwise(widths):
        layers += [layer := nn.Linear(before, after), nn.Tanh()]
        nn.init.normal_(layer.weight, std=0.5 / math.sqrt(before))
        nn.init.uniform_(layer.bias, -1, 1)
    last = nn.Linear(widths[-1], size, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(*layers, last)


def _standardise(values: Tensor, active: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """Set `mean` and `scale` in place, and apply them. A constant is scaled by its own size."""
    known = values[active]
    mean.copy_((centre := known.nanmean(0)).nan_to_num(0))
    spread = (known - centre).square().nanmean(0).sqrt()
    varies = spread > 1e-12 * centre.abs()
    scale.copy_(torch.where(varies, spread, torch.where(centre.abs() > 0, centre.abs(), 1)))
    return ((values - mean.cpu()) / scale.cpu()).where(active.unsqueeze(-1), torch.nan)
