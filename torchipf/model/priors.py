"""A prior on a space: its check, its moments within any limits, and its draws."""

from torch import Tensor

from torchipf.linalg import truncation
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.tensors import check_size
from torchipf.runtime.modes import readable
from torchipf.spaces import Space

# How far a mean may lie off its space, as a quaternion that was typed with two digits does.
_TOLERANCE = 0.02


def check_sizes(space: Space, prior: Gaussian, name: str = "prior") -> None:
    size, given = prior.mean.shape[-1], prior.matrix.shape[-1]
    space.check(size, "state_space", f"the mean of {name}")
    if given != (freedom := space.origin(prior.mean).shape[-1]):
        raise ValueError(
            f"the covariance of {name} has {given} components, but a mean of {size} numbers in "
            f"{space} has {freedom} degrees of freedom"
        )


def check_prior(space: Space, prior: Gaussian) -> None:
    """Refuse a caller's prior that does not suit the space. A learned mean may stray off it."""
    check_sizes(space, prior)
    mean = prior.mean.detach()
    nearest = space.confine(mean + _TOLERANCE / 10)  # A quaternion of zeros would stay as it is.
    if readable(mean) and ((nearest - mean).abs() > _TOLERANCE).any():
        raise ValueError(
            f"the mean of prior does not lie in {space}: it must keep within any limits, and a "
            "quaternion must have length 1"
        )


def moments_on(space: Space, prior: Gaussian) -> Gaussian:
    """The prior as a bank holds it: factored, and cut off at any limits."""
    if bounds := space.bounds(prior.mean.shape[-1]):
        z, root = truncation.cut_prior(space.origin(prior.mean), prior.root, bounds)
        return Gaussian.of(*space.place(z, root, prior.mean))
    return Gaussian.of(space.project(prior.mean), prior.root)


def draw_point(space: Space, prior: Gaussian, generator: Generators) -> Tensor:
    """One draw from each of (batch, n)."""
    white = normal(prior.variance.shape, prior.mean, generator)
    steps = colour(white, prior.matrix, factored=prior.factored)
    return _points(space, prior, steps.unsqueeze(1)).squeeze(1)


def draw_points(space: Space, prior: Gaussian, count: int, generator: Generators) -> Tensor:
    """`count` draws (batch, count, n) from each of (batch, n). A diagonal prior stays diagonal."""
    batch_size, size = prior.variance.shape
    check_size(f"a sample of {count:,}", batch_size, count, size)
    white = normal((batch_size, count, size), prior.mean, generator)
    if prior.matrix.shape[-2] == size:
        return _points(space, prior, white @ prior.root)
    return _points(space, prior, colour(white, prior.matrix.unsqueeze(1)))


def _points(space: Space, prior: Gaussian, steps: Tensor) -> Tensor:
    origin = space.origin(prior.mean)
    z = origin.unsqueeze(1) + steps
    if bounds := space.bounds(prior.mean.shape[-1]):
        z = truncation.cut_draws(z, origin, prior.root, bounds)
    return space.point(z, prior.mean.unsqueeze(1))
