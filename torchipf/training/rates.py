"""A learning rate of their own for the weights of networks."""

from typing import Any

from torch import nn

from torchipf.fitting.parameters import network_weights

# Adam moves each weight by about the rate, and so a unit's input by up to the rate times the
# number of its weights. The rate keeps that below the second figure.
_HIGHEST_RATE, _LARGEST_MOVE = 0.01, 0.32


def network_rate(module: nn.Module) -> float | None:
    """The rate that suits the module's networks, or None if it has none."""
    if not (weights := network_weights(module)):
        return None
    fan_in = max(each.shape[1:].numel() for each in weights)
    return min(_HIGHEST_RATE, _LARGEST_MOVE / fan_in)


def parameter_groups(module: nn.Module, network_lr: float | None) -> list[Any]:
    """What an optimiser takes: the learnable parameters, in groups if there is a second rate."""
    learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if network_lr is None:
        return learned
    if not (weights := network_weights(module)):
        raise ValueError(
            f"network_lr is {network_lr}, but the model has no network to learn, or one so small "
            "that it counts as physical parameters. Set the optimiser's lr"
        )
    taken = set(map(id, weights))
    others = [parameter for parameter in learned if id(parameter) not in taken]
    return [*([{"params": others}] if others else []), {"params": weights, "lr": network_lr}]
