"""The Cholesky factor of a sum of squares, found without forming the sum.

Squaring would lose a deviation of 1e-4 beside one of 1 in float32, and that is an accurate sensor
beside a wide prior.
"""

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.linalg.factors import diagonal, is_finite, solve_factor
from torchipf.runtime.modes import differentiated, is_plain, known_zero

# On CUDA torch factors taller matrices, or fewer of this height, one after another.
_BATCHED_ROWS, _BATCHED_COUNT = 256, 16
# A fold of wider ones would remove too few rows to pay.
_BATCHED_COLUMNS = 192
_LARGE = 16


@compiler.primitive(ranks=(2, 1, 1, 2))
def triangularise(
    rows: Tensor, variances: Tensor, tolerance: Tensor, squared: Tensor | None = None
) -> Tensor:
    """The Cholesky factor (..., d, d) of DᵀD + diag(variances), for rows D (..., k, d).

    A column that the earlier ones explain to within its `tolerance` (..., d) gets a row of exact
    zeros. If a number is not finite, the diagonal holds a NaN and no gradient passes.

    Some rows may be the detached factor of a covariance, `squared` (..., d, d), which then takes
    their gradient. A singular covariance has slopes that no change of its factor can express.
    """
    plain, floor = rows.detach(), variances.detach()
    squares = plain.square().sum(-2) + floor
    dependent = empty = squares == 0
    if not known_zero(tolerance):
        # Rows near the size of rounding keep what it leaves of a column from hiding later ones.
        tolerance = tolerance.detach()
        trial = _triangle(plain, torch.addcmul(floor + empty, tolerance, tolerance, value=1 / 16))
        dependent = empty | (diagonal(trial).abs() <= tolerance)
    variances = torch.addcmul(variances, dependent.to(rows.dtype), squares + empty)
    return _root(rows, variances, squared, ~dependent)


def full_rank_cholesky(rows: Tensor, variances: Tensor, *squared: Tensor) -> Tensor:
    """`triangularise` for a sum that is known to have full rank, in half the operations."""
    if compiler.is_traced(rows):
        return triangularise(rows, variances, rows.new_zeros(rows.shape[-1]), *squared)
    return _root(rows, variances, *squared)


def _root(
    rows: Tensor, variances: Tensor, squared: Tensor | None = None, kept: Tensor | None = None
) -> Tensor:
    root = _triangle(rows.detach(), variances.detach())
    root, finite = torch.where(diagonal(root).unsqueeze(-1) < 0, -root, root), is_finite(root)
    if differentiated(rows, variances, rows if squared is None else squared):
        # For any fixed U the factor is chol(U⁻ᵀ(DᵀD + V)U⁻¹)U. That matrix is the identity but for
        # rounding, and factoring it as it is keeps that rounding out of the derivatives.
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root, rows = torch.where(finite, root, identity), torch.where(finite, rows, 0)
        variances = torch.where(finite, variances.unsqueeze(-1), 1)
        white, inverse = solve_factor(root, rows.mT, transposed=True), solve_factor(root, identity)
        gram = white @ white.mT + (variances * inverse).mT @ inverse
        if squared is not None:
            squared = torch.where(finite, squared, 0)
            gram = gram + inverse.mT @ (squared - squared.detach()) @ inverse
        again = torch.linalg.cholesky_ex(gram, upper=True)[0] @ root
        root = root + (again - again.detach())
    return torch.where(finite, root if kept is None else root * kept.unsqueeze(-1), torch.nan)


def _triangle(rows: Tensor, variances: Tensor) -> Tensor:
    """The factor but for the signs of its rows."""
    if (quick := _by_cholesky(rows, variances)) is not None:
        return quick
    floor = torch.diag_embed(variances.sqrt()).expand(*rows.shape[:-2], -1, -1)
    stacked = torch.cat([rows, floor], -2)
    if not rows.is_cpu and rows.shape[:-2].numel() >= _BATCHED_COUNT:
        stacked = folded(stacked)
    return torch.linalg.qr(stacked, mode="r")[1]


def _by_cholesky(rows: Tensor, variances: Tensor) -> Tensor | None:
    """A large factor in a fraction of the time, unless a pivot cancels eight bits."""
    if not (rows.is_cpu and is_plain(rows) and rows.shape[-1] >= _LARGE):
        return None
    gram = rows.mT @ rows + torch.diag_embed(variances)
    root, failed = torch.linalg.cholesky_ex(gram, upper=True)
    sound = not failed.any() and (256 * diagonal(root).square() > diagonal(gram)).all()
    return root if sound else None


def folded(rows: Tensor) -> Tensor:
    """Rows with the same sum of squares, few enough for CUDA to factor a batch in one launch."""
    while rows.shape[-2] > _BATCHED_ROWS and rows.shape[-1] <= _BATCHED_COLUMNS:
        first = torch.linalg.qr(rows[..., :_BATCHED_ROWS, :], mode="r")[1]
        rows = torch.cat([first, rows[..., _BATCHED_ROWS:, :]], -2)
    return rows
