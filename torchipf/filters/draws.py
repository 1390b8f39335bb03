"""The choice of a draw: when an implicit particle filter draws, and how much."""

import torch
from torch import Tensor

from torchipf.filters import bends, crowding, splitting
from torchipf.filters.particles import Particles, split
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators, antithetic, normal
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs
from torchipf.model.view import View

# Ancestors are drawn in proportion to w / Wᵖ, where W is the weight of a member's crowd. Within a
# crowd that is w, which wastes no member. Between crowds it is nearly even, which keeps a faint
# peak alive: it may yet prove to be the true one.
_LEVELLING = 0.8

# Members, and the log of a factor for each one's weight.
Drawn = tuple[Gaussian, Tensor | float]


class Draws:
    """The draws of one step, at each place where there can be one. These draw nothing: α = 0."""

    def __init__(self, view: View, generator: Generators) -> None:
        self.view, self.generator = view, generator

    def priority(self, state: Particles, inputs: Inputs, y: Tensor) -> Tensor | None:
        """The log of what resampling draws in proportion to, if that is not the weights."""
        return None

    def follow(self, ancestors: Tensor, copies: Tensor) -> None:
        """Learn each member's ancestor (batch, N), and how many copies that has on average."""

    def before_predicting(self, members: Gaussian, inputs: Inputs) -> Drawn:
        return members, 0.0

    def before_updating(self, members: Gaussian, inputs: Inputs, y: Tensor) -> Drawn:
        return members, 0.0

    def after_updating(self, members: Gaussian) -> Gaussian:
        return members

    def before_smoothing(self, state: Particles, inputs: Inputs) -> Drawn:
        return state.members, 0.0


class Published(Draws):
    """Algorithm 1: the mean moves by √α ξU after the update, and the covariance stays whole."""

    def __init__(self, view: View, generator: Generators, alpha: float) -> None:
        super().__init__(view, generator)
        self.alpha = alpha

    def after_updating(self, members: Gaussian) -> Gaussian:
        xi = normal(members.root.shape[:-1], members.mean, self.generator)
        drawn = split(self.view.space, members, xi, xi.new_full((1,), self.alpha))
        return Gaussian.of(drawn.mean, members.root)


class Conserving(Draws):
    """The same share α in every direction, which the covariance gives up.

    It draws late: after the estimate, which a draw would only blur, and after resampling, so that
    copies part at once. Neighbours move in opposite ways.
    """

    def __init__(self, view: View, generator: Generators, alpha: float) -> None:
        super().__init__(view, generator)
        self.alpha = alpha

    def before_predicting(self, members: Gaussian, inputs: Inputs) -> Drawn:
        return self._split(members, self.alpha), 0.0

    def before_smoothing(self, state: Particles, inputs: Inputs) -> Drawn:
        # Under singular noise, a member that had shrunk to a point could reach no later one.
        return self._split(state.members, min(self.alpha, 0.9)), 0.0

    def _split(self, members: Gaussian, share: float) -> Gaussian:
        xi = antithetic(members.root[..., 0], self.generator)
        return split(self.view.space, members, xi, xi.new_full((1,), share))


class WhereItBends(Draws):
    """The default: before each stage, a conserving draw along the directions in which it bends."""

    _company: Tensor

    def priority(self, state: Particles, inputs: Inputs, y: Tensor) -> Tensor | None:
        x, log_weights, stages = state.members.mean, state.log_weights.detach(), self.view.stages
        sizes = zip(stages, (x.shape[-1], y.shape[-1]), strict=True)
        # Members that never part, or that a law has turned into points, are all one crowd.
        if any(stage.needs_points for stage in stages) or all(
            bends.is_straight(stage, x, inputs, size) for stage, size in sizes
        ):
            self._company = torch.full_like(log_weights, log_weights.shape[-1])
            return None
        self._company, weight = crowding.survey(self.view.space, state)
        least = torch.finfo(weight.dtype).tiny
        return log_weights - _LEVELLING * weight.clamp_min(least).log()

    def follow(self, ancestors: Tensor, copies: Tensor) -> None:
        self._company = self._company.gather(-1, ancestors) + (copies - 1).clamp_min(0)

    def before_predicting(self, members: Gaussian, inputs: Inputs) -> Drawn:
        return self._split(self.view.dynamics, splitting.DYNAMICS, members, inputs, None)

    def before_updating(self, members: Gaussian, inputs: Inputs, y: Tensor) -> Drawn:
        return self._split(self.view.observation, splitting.OBSERVATION, members, inputs, y)

    def before_smoothing(self, state: Particles, inputs: Inputs) -> Drawn:
        self._company = crowding.survey(self.view.space, state).company
        return self.before_predicting(state.members, inputs)

    def _split(
        self,
        stage: Stage,
        rule: splitting.Rule,
        members: Gaussian,
        inputs: Inputs,
        y: Tensor | None,
    ) -> Drawn:
        # Rolled even if unused, so that the compiled loop and torch use the same numbers later.
        dice = splitting.roll(members, self.generator)
        size = (members.mean if y is None else y).shape[-1]
        if stage.needs_points or bends.is_straight(stage, members.mean, inputs, size):
            return members, 0.0
        return splitting.split(stage, rule, members, self._company, dice, inputs, y)
