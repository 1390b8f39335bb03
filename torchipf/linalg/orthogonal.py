"""The root of a sum of squares, found without forming the sum.

Squaring would lose a deviation of 1e-4 beside one of 1 in float32, and that is an accurate sensor
beside a wide prior.
"""

import torch
from torch import Tensor

from torchipf import fusion
from torchipf.fusion.modes import differentiated, known_zero
from torchipf.linalg.factors import diagonal, is_finite, solve_root


@fusion.primitive(ranks=(2, 1, 1, 2))
def triangularise(
    rows: Tensor, variances: Tensor, tolerance: Tensor, squared: Tensor | None = None
) -> Tensor:
    """The root (..., d, d) of DᵀD + diag(variances), for rows D (..., k, d).

    A column that the earlier ones explain to within its `tolerance` (..., d) gets a row of exact
    zeros. If a number is not finite, the diagonal holds a NaN and no gradient passes.

    Some rows may be the detached root of a covariance, `squared` (..., d, d), which then takes
    their gradient. A singular covariance has slopes that no change of its root can express.
    """
    finite = is_finite(rows) & is_finite(variances.unsqueeze(-2))
    rows, variances = torch.where(finite, rows, 0), torch.where(finite[..., 0], variances, 1)
    squares = (rows.square().sum(-2) + variances).detach()

    dependent = squares == 0
    if not known_zero(tolerance):
        # Rows near the size of rounding keep what it leaves of a column from hiding later ones.
        tolerance = tolerance.detach().nan_to_num(0, 0, 0)
        trial = _householder(rows, variances + (tolerance / 4).square() + dependent)
        dependent = dependent | (diagonal(trial) <= tolerance)
    variances = variances + dependent * torch.where(squares > 0, squares, 1)
    root = _householder(rows, variances)

    if differentiated(rows, variances, rows if squared is None else squared):
        # For any fixed U the root is chol(U⁻ᵀ(DᵀD + V)U⁻¹)U. That matrix is the identity but for
        # rounding, and factoring it as it is keeps that rounding out of the derivatives.
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        white = torch.linalg.solve_triangular(root, rows, upper=True, left=False)
        inverse = solve_root(root, identity)
        gram = white.mT @ white + (variances.unsqueeze(-1) * inverse).mT @ inverse
        if squared is not None:
            squared = torch.where(finite, squared, 0)
            gram = gram + inverse.mT @ (squared - squared.detach()) @ inverse
        again = torch.linalg.cholesky_ex(gram, upper=True)[0] @ root
        root = root + (again - again.detach())
    return torch.where(finite, root * ~dependent.unsqueeze(-1), torch.nan)


def _householder(rows: Tensor, variances: Tensor) -> Tensor:
    stacked = torch.cat([rows.detach(), torch.diag_embed(variances.detach().sqrt())], -2)
    root = torch.linalg.qr(stacked, mode="r")[1]
    return torch.where(diagonal(root).unsqueeze(-1) < 0, -root, root)
