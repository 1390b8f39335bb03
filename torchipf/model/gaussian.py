"""A batch of Gaussians, and a Gaussian prior on a space: its check, its moments and its draws."""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor

from torchipf.linalg import cholesky_factor, cholesky_of_sum, dense, diagonal, truncation
from torchipf.model.randomness import Generators, normal
from torchipf.model.tensors import as_float, check_covariance, check_size
from torchipf.runtime.modes import readable
from torchipf.runtime.torch_export import is_saving_a_program, pass_as_dict
from torchipf.runtime.trees import TensorGroup
from torchipf.spaces import Space


class Gaussian(TensorGroup):
    """N(mean, covariance), with any leading dimensions.

    Args:
        mean: (..., n).
        covariance: (..., n, n), or (n,) variances. It may be singular. On a space with fewer
            degrees of freedom than stored numbers, such as SO(3), it has the size of those.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        mean, covariance = as_float(mean), as_float(covariance)
        if mean.ndim == 0:
            raise ValueError("mean is a scalar, but must have shape (..., n)")
        size = min(mean.shape[-1:] + covariance.shape[-1:])
        if covariance.shape[-2:] != (size,) * max(1, min(covariance.ndim, 2)):
            raise ValueError(
                f"covariance has shape {tuple(covariance.shape)}, but a mean of shape "
                f"{tuple(mean.shape)} needs (..., {size}, {size}) or ({size},)"
            )
        # The tensors as they came, so that a model can register them as its own parameters.
        self._given = mean, covariance
        matrix = covariance.unsqueeze(0) if covariance.ndim == 1 else covariance
        try:
            batch = torch.broadcast_tensors(mean[..., :size], matrix.select(-2, 0))[0].shape[:-1]
        except RuntimeError:
            raise ValueError(
                f"mean has shape {tuple(mean.shape)} and covariance {tuple(covariance.shape)}, "
                "whose leading dimensions do not broadcast"
            ) from None
        dtype = torch.promote_types(mean.dtype, matrix.dtype)
        self.hold(
            mean.to(dtype).expand(*batch, -1), matrix.to(dtype).expand(*batch, -1, size), False
        )

    @staticmethod
    def from_root(mean: Tensor, root: Tensor) -> "Gaussian":
        """From another's `mean` (..., n) and upper Cholesky factor `root` (..., n, n).

        Unlike a detour through the covariance, this loses no digits.
        """
        size = min(mean.shape[-1:] + root.shape[-1:], default=0)
        if mean.ndim == 0 or root.shape != (*mean.shape[:-1], size, size):
            raise ValueError(
                f"root has shape {tuple(root.shape)}, but a mean of shape {tuple(mean.shape)} "
                f"needs {(*mean.shape[:-1], size, size)}"
            )
        if readable(root) and (root.tril(-1).abs() > 0).any():
            raise ValueError("root must be the upper triangular U with covariance = UᵀU")
        dtype = torch.promote_types(mean.dtype, root.dtype)
        return Gaussian.of(mean.to(dtype), root.to(dtype))

    def hold(self, mean: Tensor, matrix: Tensor, factored: bool) -> None:
        """For constructors alone: a Gaussian does not change."""
        self.mean, self._matrix, self._factored = mean, matrix, factored

    @staticmethod
    def of(mean: Tensor, matrix: Tensor, *, factored: bool = True) -> "Gaussian":
        """Unchecked, from a Cholesky factor or a covariance with the mean's leading dimensions."""
        gaussian = object.__new__(Gaussian)
        gaussian.hold(mean, matrix, factored)
        return gaussian

    def parts(self) -> dict[str, Any]:
        if self._factored:
            return {"mean": self.mean, "root": self._matrix}
        if hasattr(self, "_given"):
            return dict(zip(("mean", "covariance"), self._given, strict=True))
        return {"mean": self.mean, "matrix": self._matrix}

    @classmethod
    def from_parts(cls, parts: dict[str, Any]) -> Any:
        if "covariance" in parts:
            return Gaussian(parts["mean"], parts["covariance"])
        factored = "root" in parts
        return Gaussian.of(
            parts["mean"], parts["root" if factored else "matrix"], factored=factored
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        if is_saving_a_program():  # Its file holds the example, and must load without torchipf.
            return OrderedDict, (), None, None, iter(_as_dict(self).items())
        return super().__reduce_ex__(protocol)

    @property
    def given(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance, as the very tensors that came if there were any."""
        return getattr(self, "_given", None) or (self.mean, self.covariance)

    @property
    def matrix(self) -> Tensor:
        """The Cholesky factor if the Gaussian is `factored`, and else the covariance as held."""
        return self._matrix

    @property
    def factored(self) -> bool:
        return self._factored

    @property
    def covariance(self) -> Tensor:
        """(..., n, n)."""
        return dense(self._matrix.mT @ self._matrix if self._factored else self._matrix)

    @property
    def variance(self) -> Tensor:
        """The covariance's diagonal, (..., n)."""
        return self._matrix.square().sum(-2) if self._factored else diagonal(self._matrix)

    @property
    def root(self) -> Tensor:
        """The Cholesky factor (..., n, n): the upper triangular U with covariance = UᵀU."""
        if self._factored:
            return self._matrix
        return cholesky_of_sum(torch.zeros_like(self._matrix[..., :1, :]), self._matrix)

    def sample(self, generator: Generators = None) -> Tensor:
        """One reparameterised draw from each Gaussian, (..., n)."""
        if self.mean.shape[-1] != self._matrix.shape[-1]:
            raise ValueError(
                "this Gaussian lives on a space that it does not know: draw a step δ from its "
                "covariance, and take space.plus(mean, δ)"
            )
        white = normal(self.mean.shape, self.mean, generator)
        return self.mean + colour(white, self._matrix, factored=self._factored)

    def bare(self) -> Any:
        return Gaussian.of(self.mean, self._matrix, factored=self._factored)

    def held_like(self, other: Any) -> Any:
        if self._factored == getattr(other, "factored", self._factored):
            return self
        matrix = self.root if other.factored else self.covariance
        return Gaussian.of(self.mean, matrix, factored=other.factored)

    def factorised(self, name: str = "the Gaussian") -> "Gaussian":
        """The same Gaussian, held by its Cholesky factor. A caller's own covariance is checked."""
        if self._factored:
            return self
        check_covariance(f"the covariance of {name}", self._matrix)
        return Gaussian.of(self.mean, self.root)

    def repeat(self, count: int) -> "Gaussian":
        """`count` copies of each of (batch, n), as (batch, count, n)."""
        check_size("this num_particles", len(self.mean), count, *self._matrix.shape[1:])
        return self.map(lambda part: part.unsqueeze(1).expand(-1, count, *part.shape[1:]))

    def check(self, name: str) -> None:
        if readable(self.mean) and not self.mean.isfinite().all():
            raise ValueError(f"the mean of {name} is not finite")
        if not self._factored:
            check_covariance(f"the covariance of {name}", self._matrix)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean}, variance={self.variance})"


def _as_dict(gaussian: Gaussian) -> dict[str, Tensor]:
    """The tensors as they are held, and not as they were given."""
    return gaussian.bare().parts()


pass_as_dict(Gaussian, _as_dict, Gaussian.from_parts)


def colour(white: Tensor, matrix: Tensor, *, factored: bool = False) -> Tensor:
    """Give standard normal draws (..., d) a covariance, which may be given by its factor."""
    if not factored and matrix.shape[-2] == 1:
        variance = diagonal(matrix)
        # The square root has no finite slope at zero.
        return white * torch.where(variance == 0, 1, variance).sqrt() * (variance != 0)
    root = matrix if factored else cholesky_factor(matrix)
    return (white.unsqueeze(-2) @ root).squeeze(-2)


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
