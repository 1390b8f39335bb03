"""The arithmetic of a Kalman step, on any leading dimensions.

A function z = g(x) of a Gaussian with Cholesky factor U is summed up by its mean and its
deviations D = [A; B]. The first n rows are the slope along the rows of U, so that Cov(x, z) = UᵀA.
Any further rows are what no line explains, so that Cov(z) = AᵀA + BᵀB. An EKF has no B.

A member whose numbers are not finite comes out as NaN and takes no gradient, so it cannot harm
the others.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchipf import compiler
from torchipf.linalg import exact
from torchipf.linalg.factors import (
    dense,
    diagonal,
    finite,
    lengths,
    log_normaliser,
    marginal,
    rounding,
    semidefinite_cholesky,
    solve_factor,
    with_unit_pivots,
)
from torchipf.linalg.orthogonal import full_rank_cholesky, triangularise
from torchipf.runtime.modes import known_zero


class Images(NamedTuple):
    """A function's `values` (..., 2n + 1, m) at the sigma points of a given spread.

    A spread of 0 stands for the limit, which is the EKF's: then `values` is (..., n + 1, m), the
    function at the mean followed by its slopes. `moments` explains the lift.
    """

    values: Tensor
    spread: float = 0.0
    lift: float = 0.0


def tangent_images(root: Tensor, value: Tensor, transposed: Tensor) -> Tensor:
    """The values of `Images` of spread 0, from g(m) and the transposed Jacobian (..., n, m)."""
    return torch.cat([value.unsqueeze(-2), root @ transposed], dim=-2)


def sigma_points(mean: Tensor, root: Tensor, spread: float) -> Tensor:
    """The 2n + 1 points m, m + γU and m − γU, as (..., 2n + 1, n)."""
    centre = mean.unsqueeze(-2)
    return torch.cat([centre, centre.add(root, alpha=spread), centre.sub(root, alpha=spread)], -2)


def moments(values: Tensor, spread: float, lift: float) -> tuple[Tensor, Tensor]:
    """The mean (..., m) and the deviations of `Images`.

    A and B are first and second central differences. Adding `lift` times B's column sums to B
    folds in the centre point's weight, so the covariance is a sum of squares even where that
    weight is negative.
    """
    centre, others = values[..., :1, :], values[..., 1:, :]
    if spread == 0:
        return centre.squeeze(-2), others
    plus, minus = (others - centre).chunk(2, dim=-2)
    slope, curvature = (plus - minus) / (2 * spread), (plus + minus) / (2 * spread)
    total = curvature.sum(-2, keepdim=True)
    deviations = torch.cat([slope, curvature.add(total, alpha=lift)], dim=-2)
    return centre.add(total, alpha=1 / spread).squeeze(-2), deviations


class Noise(NamedTuple):
    """A covariance as `triangularise` takes it, and the components without noise of their own."""

    rows: Tensor | None
    variances: Tensor
    noiseless: Tensor
    squared: tuple[Tensor, ...] = ()  # The covariance of the rows, if there are any.

    def factor_with(self, deviations: Tensor, blur: Tensor | float) -> Tensor:
        """The Cholesky factor of DᵀD + this, where D are differences of values of size `blur`."""
        rows = _above(deviations, self.rows)
        tolerance = rounding(lengths(rows), blur) * self.noiseless
        return triangularise(rows, self.variances, tolerance, *self.squared)


def as_rows(noise: Tensor, observed: Tensor | None = None, definite: bool = False) -> Noise:
    """A dense or diagonal covariance, with unit variances for what is not observed."""
    if noise.shape[-2] == 1:
        variances = diagonal(noise)
        variances = variances if observed is None else torch.where(observed, variances, 1)
        return Noise(None, variances, variances == 0)
    matrix = noise if observed is None else marginal(noise, observed)
    if definite:
        squared = dense(matrix)
        rows = torch.linalg.cholesky_ex(squared, upper=True)[0]
    else:
        rows, squared = semidefinite_cholesky(matrix)
    return Noise(rows, noise.new_zeros(noise.shape[-1]), diagonal(rows) == 0, (squared,))


@compiler.routine(ranks=(2, 2))
def predict(
    values: Tensor, noise: Tensor, spread: float, lift: float, definite: bool = False
) -> tuple[Tensor, Tensor]:
    """The mean of `Images`, and the factor of DᵀD + noise: quicker if that is `definite`."""
    mean, deviations = moments(values, spread, lift)
    process = as_rows(noise, None, definite)
    if definite:
        root = full_rank_cholesky(
            _above(deviations, process.rows), process.variances, *process.squared
        )
    else:
        root = _opened(process, deviations).factor_with(deviations, _blur(mean, spread))
    return torch.where(_is_finite(root), mean, torch.nan), root


def _opened(noise: Noise, deviations: Tensor) -> Noise:
    """A dense noise with ε^¾ more of each variance whose pivot is zero in the belief as well.

    A pivot of zero could pass no gradient to later steps, since a variance is its square. In
    float32 so much would drown an accurate sensor, and with less the gradient is only rounding.
    """
    if noise.rows is None or deviations.dtype != torch.float64:
        return noise
    closed = noise.noiseless & (lengths(deviations[..., : deviations.shape[-1], :].mT) == 0)
    pivots = torch.finfo(torch.float64).eps ** 0.375 * lengths(noise.rows) * closed
    return noise._replace(rows=noise.rows + torch.diag_embed(pivots))


def cholesky_of_sum(deviations: Tensor, noise: Tensor, blur: Tensor | float = 0.0) -> Tensor:
    """The Cholesky factor of DᵀD + noise."""
    return as_rows(noise).factor_with(deviations, blur)


@compiler.routine(ranks=(2, 1, 2, 2, 1))
def update(
    values: Tensor,
    mean: Tensor,
    root: Tensor,
    noise: Tensor,
    y: Tensor,
    spread: float,
    lift: float,
    definite: bool = False,
    full_rank: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Condition N(m, UᵀU) on the components of y that are not NaN, given the `Images` of h.

        ⎡ A   U ⎤     ⎡ √S  C  ⎤      w = (y − ŷ)√S⁻¹        m⁺ = m + wC
        ⎢ B   0 ⎥  →  ⎣ 0   U⁺ ⎦      log N(y; ŷ, S) = −|w|²/2 − log √det(2πS)
        ⎣ √R  0 ⎦

    The arrow is an orthogonal transformation. Returns m⁺, U⁺ and the posterior's variances; then
    log N(y; ŷ, S), ŷ, the diagonal of S = DᵀD + R, and |w|². It is quicker if the noise R is known
    to be `definite`, and more so if U also has `full_rank`.
    """
    predicted, deviations = moments(values, spread, lift)
    observed, blur = ~y.isnan(), 0.0 if definite else _blur(predicted, spread)
    zero, nan = y.new_zeros(()), y.new_full((), torch.nan)  # Each number would be a launch.
    R, D = as_rows(noise, observed, definite), torch.where(observed.unsqueeze(-2), deviations, zero)

    if definite or known_zero(R.noiseless):
        joint = _joint_factor(root, D, R, blur, full_rank=definite and full_rank)
        step = _correct(mean, joint, y, predicted, observed, zero)
    else:
        step = _correct_with_exact_sensors(
            mean, root, D, R, y, predicted, observed, blur, spread != 0
        )

    nis = torch.where(step.informative, step.white, zero).square().sum(-1)
    log_evidence = nis * -0.5 - log_normaliser(step.scales, step.informative)
    S = torch.where(step.finite.unsqueeze(-1), deviations, zero).square().sum(-2) + diagonal(noise)

    valid = step.possible & finite(log_evidence).unsqueeze(-1)
    root = torch.where(valid.unsqueeze(-1), step.root, nan)
    return (
        torch.where(valid, step.mean, nan),
        root,
        root.square().sum(-2),
        torch.where(valid.squeeze(-1), log_evidence, nan),
        torch.where(valid, predicted, nan),
        torch.where(valid, S, nan),
        torch.where(valid.squeeze(-1), nis, nan),
    )


class _Correction(NamedTuple):
    """m⁺ and U⁺, the whitened innovation w, and the diagonal of √S.

    The `informative` components of y count in the likelihood. The result holds only if the numbers
    were `finite`, and y `possible` too.
    """

    mean: Tensor
    root: Tensor
    white: Tensor
    scales: Tensor
    informative: Tensor
    finite: Tensor
    possible: Tensor


def _correct(
    mean: Tensor, joint: "_Joint", y: Tensor, predicted: Tensor, observed: Tensor, zero: Tensor
) -> _Correction:
    """w = (y − ŷ)√S⁻¹ and m⁺ = m + wC."""
    sound = joint.finite & finite(mean.sum(-1, True) + predicted.sum(-1, True))
    innovation = torch.where(observed & sound, y - predicted, zero).unsqueeze(-1)
    white = solve_factor(joint.S_root, innovation, transposed=True).squeeze(-1)
    mean = mean + (white.unsqueeze(-2) @ joint.cross).squeeze(-2)
    return _Correction(mean, joint.root, white, diagonal(joint.S_root), observed, sound, sound)


def _correct_with_exact_sensors(
    mean: Tensor,
    root: Tensor,
    D: Tensor,
    R: Noise,
    y: Tensor,
    predicted: Tensor,
    observed: Tensor,
    blur: Tensor | float,
    has_remainder: bool,
) -> _Correction:
    """The same where a sensor may have no noise, with the care that `exact` explains."""
    prior = exact.traces_in(mean, root)
    D = exact.straightened(D, R.noiseless, blur) if has_remainder else D
    joint = _joint_factor(root, D, R, blur, prior.spent)
    # A dependent component has a row of zeros in C, so it moves nothing.
    solvable = joint._replace(S_root=with_unit_pivots(joint.S_root))
    step = _correct(mean, solvable, y, predicted, observed, y.new_zeros(()))

    # An exact reading of what is known exactly says nothing, unless it contradicts it.
    scales = diagonal(joint.S_root)
    repeated = (scales == 0) | (R.noiseless & exact.reads_a_trace(joint.cross, prior))
    surprising = exact.contradicts(step.white, scales, predicted.abs() + lengths(joint.S_root))
    return step._replace(
        root=exact.leave_traces(step.mean, step.root, prior, R.noiseless.any(-1, True)),
        scales=scales,
        informative=observed & ~repeated,
        possible=step.finite & ~(repeated & surprising).any(-1, True),
    )


def smooth_back(
    root: Tensor, images: Images, noise: Tensor, surprise: Tensor, later_root: Tensor
) -> tuple[Tensor, Tensor]:
    """One Rauch–Tung–Striebel step: the shift of the filtered mean, and the smoothed factor.

    `images` and `noise` are those of the dynamics, `surprise` is the next smoothed mean less its
    predicted mean, and `later_root` is the next smoothed Cholesky factor. The step is an update
    that observes the next state.
    """
    predicted, deviations = moments(*images)
    joint = _joint_factor(root, deviations, as_rows(noise), _blur(predicted, images.spread))
    gain = solve_factor(with_unit_pivots(joint.S_root), joint.cross)
    shift = (surprise.unsqueeze(-2) @ gain).squeeze(-2)
    spread = torch.cat([later_root @ gain, joint.root], -2)
    return shift, cholesky_of_sum(spread, spread.new_zeros(1, root.shape[-1]))


class _Joint(NamedTuple):
    """The Cholesky factor [[S_root, cross], [0, root]] of the joint covariance of z and x.

    So the gain is S_root⁻¹ cross, and `root` is that of x given z.
    """

    S_root: Tensor
    cross: Tensor
    root: Tensor
    finite: Tensor


def _joint_factor(
    root: Tensor,
    deviations: Tensor,
    noise: Noise,
    blur: Tensor | float,
    spent: Tensor | float = 0.0,
    full_rank: bool = False,
) -> _Joint:
    """Triangularise [[A, U], [B, 0], [√noise, 0]]. A pivot of x below `spent` may vanish too."""
    size, width = root.shape[-1], deviations.shape[-1]
    left = _above(deviations, noise.rows)
    right = pad(root, (0, 0, 0, left.shape[-2] - size)).expand(*left.shape[:-1], size)
    rows, variances = torch.cat([left, right], -1), pad(noise.variances, (0, size))
    squared = [pad(matrix, (0, size, 0, size)) for matrix in noise.squared]
    if full_rank:
        joint = full_rank_cholesky(rows, variances, *squared)
    else:
        # Only an exact reading, or a singular prior, can make the result singular.
        singular = noise.noiseless.any(-1, True) | (diagonal(root) == 0)
        of_z = rounding(lengths(left), blur) * noise.noiseless
        of_x = (rounding(lengths(root)) + spent) * singular
        tolerance = torch.cat([of_z, of_x.expand(*left.shape[:-2], size)], -1)
        joint = triangularise(rows, variances, tolerance, *squared)
    z, x = slice(width), slice(width, None)
    return _Joint(joint[..., z, z], joint[..., z, x], joint[..., x, x], _is_finite(joint))


def _above(deviations: Tensor, rows: Tensor | None) -> Tensor:
    if rows is None:
        return deviations
    return torch.cat([deviations, rows.detach().expand(*deviations.shape[:-2], -1, -1)], -2)


def _is_finite(root: Tensor) -> Tensor:
    return finite(diagonal(root).sum(-1, True))


def _blur(mean: Tensor, spread: float) -> Tensor | float:
    """The size of the values of which deviations are differences. An EKF's slopes are not."""
    return mean.detach().abs() / 4 if spread else 0.0
