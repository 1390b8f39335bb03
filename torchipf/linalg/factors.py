"""Covariance matrices and their Cholesky factors, without a branch on any tensor's value."""

import math

import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)


def diagonal(covariance: Tensor) -> Tensor:
    """The variances (..., d) of a dense or diagonal covariance."""
    if covariance.shape[-2] == 1:
        return covariance.squeeze(-2)
    return covariance.diagonal(dim1=-2, dim2=-1)


def dense(covariance: Tensor) -> Tensor:
    """The symmetric matrix (..., d, d) of a dense or diagonal covariance."""
    if covariance.shape[-2] == 1:
        return torch.diag_embed(covariance.squeeze(-2))
    return (covariance + covariance.mT) / 2


def finite(values: Tensor) -> Tensor:
    """As `isfinite`, which is twice as many operations."""
    return values.detach().abs() < math.inf


def is_finite(matrix: Tensor) -> Tensor:
    """Whether each matrix holds only finite numbers, as (..., 1, 1)."""
    return finite(matrix.detach().sum((-2, -1), keepdim=True))


def lengths(deviations: Tensor) -> Tensor:
    """The standard deviations (..., d) that rows (..., k, d) stand for, without a gradient."""
    return deviations.detach().square().sum(-2).sqrt()


def rounding(length: Tensor, blur: Tensor | float = 0.0) -> Tensor:
    """What rounding can leave of a column: 8 units in the last place, or 100 in float64."""
    return torch.finfo(length.dtype).eps ** 0.87 * (length + blur)


def _jitter(size: int, dtype: torch.dtype) -> tuple[float, float]:
    """The fractions of each variance to add, in turn, to a matrix that does not factor as it is.

    The first covers the rounding of a singular sum of squares. The second also covers a singular
    matrix that was once rounded to float32.
    """
    return (size + 4) * torch.finfo(dtype).eps, 16 * (size + 4) * torch.finfo(torch.float32).eps


def _factors(matrix: Tensor) -> Tensor:
    """Whether Cholesky's algorithm succeeds, with no pivot that is lost in rounding."""
    root, info = torch.linalg.cholesky_ex(matrix.detach(), upper=True)
    least = torch.finfo(matrix.dtype).eps * diagonal(matrix.detach())
    return (info == 0) & (diagonal(root).square() > least).all(-1)


def _varying(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A dense matrix with the identity's entries for components without variance.

    Also returns the mask of the entries that are its own, and the identity.
    """
    matrix = dense(covariance)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    varies = diagonal(matrix) > 0
    kept = varies.unsqueeze(-1) & varies.unsqueeze(-2) & is_finite(matrix)
    return torch.where(kept, matrix, identity), kept, identity


def _factor(matrix: Tensor, kept: Tensor, whole: Tensor) -> Tensor:
    root, info = torch.linalg.cholesky_ex(matrix, upper=True)
    return torch.where(whole & (info == 0)[..., None, None], root * kept, torch.nan)


def cholesky_factor(covariance: Tensor) -> Tensor:
    """The factor (..., d, d) of a covariance that may be singular; NaN where it has none.

    A singular matrix gets a jitter, so that it has a density. That is relative to each variance,
    so a change of units changes nothing. A component without variance gets a row and a column of
    exact zeros.
    """
    matrix, kept, identity = _varying(covariance)
    small, large = _jitter(len(identity), matrix.dtype)
    trials = torch.stack([matrix, matrix * (1 + small * identity)])
    plain, nudged = _factors(trials)[..., None, None]
    inflation = torch.where(nudged, 1 + small * identity, 1 + large * identity)
    return _factor(torch.where(plain, matrix, matrix * inflation), kept, is_finite(covariance))


def semidefinite_cholesky(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """As `cholesky_factor`, but a component that the earlier ones determine gets a row of zeros.

    A jitter would give it a thousandth of its deviation in float32, which drowns an accurate
    sensor. Only a matrix that is indefinite beyond its own type's rounding gets one.
    The second result is the dense matrix that the factor stands for, with any such jitter.
    """
    matrix, kept, identity = _varying(covariance)
    small, large = _jitter(len(identity), matrix.dtype)
    # A squared pivot is p + kδ under a small jitter δ, and p is only rounding if it is below kδ/2.
    trials = torch.stack([matrix.detach() * (1 + k * small * identity) for k in (1, 9)])
    roots, info = torch.linalg.cholesky_ex(trials, upper=True)
    once, ninefold = roots.diagonal(dim1=-2, dim2=-1).square()
    semidefinite = (info[0] == 0).unsqueeze(-1)
    dependent = semidefinite & (once < 1.5 * (ninefold - once) / 8)
    # A large pivot keeps the rounding in a dependent row from reaching the later ones.
    growth = torch.where(semidefinite, dependent.to(matrix.dtype), large)
    matrix = matrix * (1 + torch.diag_embed(growth))
    root = _factor(matrix, kept & ~dependent.unsqueeze(-1), is_finite(covariance))
    return root, dense(covariance) * (1 + torch.diag_embed(growth * ~semidefinite))


def is_definite(covariance: Tensor) -> Tensor:
    """Whether every component has a variance that the others do not explain, beyond rounding."""
    covariance = covariance.detach()
    if covariance.shape[-2] == 1:
        return (diagonal(covariance) > 0).all(-1)
    root, repaired = semidefinite_cholesky(covariance)
    return ((diagonal(root) > 0) & (diagonal(repaired) == diagonal(covariance))).all(-1)


def with_unit_pivots(root: Tensor) -> Tensor:
    """A factor that can be solved with: components without variance get a pivot of one."""
    return root + torch.diag_embed(diagonal(root) == 0)


def solve_factor(root: Tensor, right: Tensor, *, transposed: bool = False) -> Tensor:
    """U⁻¹ B, or U⁻ᵀ B."""
    matrix = root.mT if transposed else root
    if root.is_mps:  # Its solver does not broadcast.
        leading = torch.broadcast_shapes(root.shape[:-2], right.shape[:-2])
        matrix, right = matrix.expand(*leading, -1, -1), right.expand(*leading, -1, -1)
    return torch.linalg.solve_triangular(matrix, right, upper=not transposed)


def marginal(covariance: Tensor, observed: Tensor) -> Tensor:
    """The observed components' covariance, with the identity's entries for the others."""
    both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
    identity = torch.eye(both.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.where(both, dense(covariance), identity)


def marginal_cholesky(covariance: Tensor, observed: Tensor) -> Tensor:
    """The factor of the observed components' covariance, with unit pivots for the others."""
    return cholesky_factor(marginal(covariance, observed))


def log_normaliser(scales: Tensor, observed: Tensor) -> Tensor:
    """log √det(2πS) over the observed components, from the diagonal of √S."""
    return torch.where(observed, scales, 1).log().add(observed, alpha=LOG_TWO_PI / 2).sum(-1)


def gaussian_log_density(residual: Tensor, covariance: Tensor, observed: Tensor) -> Tensor:
    """log N(residual; 0, covariance) of the observed components, as (...)."""
    residual = torch.where(observed, residual, 0)
    if covariance.shape[-2] == 1:
        scales = torch.where(observed, diagonal(covariance), 1).sqrt()
        white = residual / scales
    else:
        root = marginal_cholesky(covariance, observed)
        scales = diagonal(root)
        white = solve_factor(root, residual.unsqueeze(-1), transposed=True).squeeze(-1)
    return -white.square().sum(-1) / 2 - log_normaliser(scales, observed)


def is_semidefinite(covariance: Tensor) -> Tensor:
    """Whether each covariance is finite, symmetric and positive semidefinite, up to rounding."""
    covariance = covariance.detach()
    variances = diagonal(covariance)
    valid = (variances.isfinite() & (variances >= 0)).all(-1)
    if covariance.shape[-2] == 1:
        return valid
    bound = variances.sqrt().unsqueeze(-1) * variances.sqrt().unsqueeze(-2)
    plausible = (covariance.abs() <= 1.001 * bound) & (
        (covariance - covariance.mT).abs() <= 0.001 * bound
    )
    slack = _jitter(variances.shape[-1], covariance.dtype)[1] / 2
    padding = torch.where(variances > 0, slack * variances, 1)
    return valid & plausible.flatten(-2).all(-1) & _factors(covariance + torch.diag_embed(padding))
