"""A model's parameters by name: freezing them, and showing them in their own units."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from itertools import permutations, product

import torch
from torch import Tensor, nn

from torchipf.model import StateSpaceModel
from torchipf.model.noise import ConstantNoise, DiagonalNoise

NOTHING_TO_LEARN = (
    "the model has nothing to learn: it has no nn.Parameter or learnable noise, or all are frozen"
)
_LARGEST_SHOWN = 32
# A model with no more weights than this is treated as one of physical parameters.
_FEW_WEIGHTS, _NARROWEST = 50, 5
_NONLINEAR = ("nn.modules.activation", "nn.modules.rnn")


def freeze(model: nn.Module, patterns: Iterable[str]) -> None:
    """Stop learning the parts or parameters that match, as `dynamics` or `*.bias`."""
    named = dict(model.named_parameters(remove_duplicate=False))
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = [n for n in named if fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*")]
        if not matches:
            raise ValueError(
                f"freeze has {pattern!r}, which matches none of the model's parameters: "
                f"{', '.join(named)}"
            )
        for name in matches:
            named[name].requires_grad_(False)


def network_weights(module: nn.Module) -> list[nn.Parameter]:
    """The learnable weights of its networks. Other parameters are physical, or noise.

    A weight is a parameter of one of torch's layers, or an entry of a large matrix. There is no
    network if they are few, or if there is no hidden layer, as in a linear model.
    """
    found: dict[int, nn.Parameter] = {}
    for owner in module.modules():
        is_layer = _is_layer(owner) and not isinstance(owner, nn.ParameterList | nn.ParameterDict)
        for name, value in owner.named_parameters(recurse=False):
            is_matrix = value.ndim > 1 and value.numel() > _LARGEST_SHOWN
            is_noise = isinstance(owner, ConstantNoise) or name.startswith(("prior_", "log_"))
            if value.requires_grad and not is_noise and (is_matrix or is_layer):
                found[id(value)] = value
    is_many = sum(p.numel() for p in found.values()) > _FEW_WEIGHTS
    return [*found.values()] if is_many and _has_a_hidden_layer(module) else []


def _has_a_hidden_layer(module: nn.Module) -> bool:
    """An activation shows one. So does a width, other than the state's, between two matrices."""
    if any(type(each).__module__.endswith(_NONLINEAR) for each in module.modules()):
        return True
    states = {each.state_size for each in module.modules() if isinstance(each, StateSpaceModel)}
    matrices = [p for p in module.parameters() if p.ndim > 1]
    widths = {len(a) for a, b in permutations(matrices, 2) if len(a) == b.shape[1]}
    return any(width >= _NARROWEST for width in widths - states)


def _is_layer(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


@torch.no_grad()
def learned_values(model: nn.Module, like: nn.Module | None = None) -> dict[str, float]:
    """The small parameters that `model` learns: noise as variances, and `log_x` as x.

    With `like`, the values that `model` has for what `like` learns, as far as it has them.
    """
    return {name: float(value) for name, value in learned_tensors(model, like).items()}


def learned_tensors(model: nn.Module, like: nn.Module | None = None) -> dict[str, Tensor]:
    """The same values, as scalars that can be differentiated."""
    values = {}
    for name, shape in _shown(like or model).items():
        value = _find(model, name)
        if value is not None and shape == () and (value == value.flatten()[0]).all():
            values[name] = value.flatten()[0]
        elif value is not None and value.shape == shape:
            for index in product(*map(range, shape)):
                values[".".join([name, *map(str, index)])] = value[index]
    return values


def _shown(model: nn.Module) -> dict[str, tuple[int, ...]]:
    """The name and shape of each value worth showing. A network's weights are not."""
    shapes = {}
    for path, module in model.named_modules():
        own = {n: p for n, p in module.named_parameters(recurse=False) if p.requires_grad}
        if own and isinstance(module, ConstantNoise):
            variance = module.variance
            tied = isinstance(module, DiagonalNoise) and module.log_variance.numel() == 1
            own = {"variance": variance[0] if tied and variance.unique().numel() == 1 else variance}
        elif _is_layer(module):
            continue
        for name, value in own.items():
            if value.numel() <= _LARGEST_SHOWN:
                key = f"{path}.{name.removeprefix('log_')}".lstrip(".")
                shapes[key] = tuple(value.shape) if value.numel() > 1 else ()
    return shapes


def _find(model: nn.Module, name: str) -> Tensor | None:
    path, _, attribute = name.rpartition(".")
    try:
        owner = model.get_submodule(path)
    except AttributeError:
        return None
    if isinstance(value := getattr(owner, attribute, None), Tensor | float):
        return torch.as_tensor(value)
    logarithm = getattr(owner, f"log_{attribute}", None)
    return logarithm.exp() if isinstance(logarithm, Tensor) else None
