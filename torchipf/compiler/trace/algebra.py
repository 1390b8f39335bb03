"""The rules for products, convolutions, solves and factors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.ir import matrices
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.values import Value, lift, zeros
from torchipf.compiler.trace.symbolic import RULES, Symbolic, promoted, rule, value_of


def on_matrices(
    function: Callable[..., Sequence[Value]], ranks: Sequence[int], *operands: Tensor
) -> list[Tensor]:
    found = matrices.batched(function, ranks, *map(value_of, operands))
    return [Symbolic(value, promoted(*operands)) for value in found]


@rule("mm", "bmm")
def _product(a: Tensor, b: Tensor) -> Tensor:
    return on_matrices(lambda *pair: [matrices.product(*pair)], [2, 2], a, b)[0]


@rule("mv")
def _times_vector(a: Tensor, x: Tensor) -> Tensor:
    return _product(x.unsqueeze(0), a.T).squeeze(0)


@rule("addmm", "baddbmm", "addmv")
def _affine(x: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return (_product(a, b) if b.ndim > 1 else _times_vector(a, b)) * alpha + x * beta


RULES["dot"] = RULES["vdot"] = lambda a, b: (a * b).sum()
RULES["trace"] = lambda x: x.diagonal().sum()
RULES["_linalg_check_errors"] = lambda *_, **__: None  # A failure shows as NaN.


@rule("linalg_cross")
def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


@rule("_cdist_forward")
def _distances(a: Tensor, b: Tensor, p: float, _: Any) -> Tensor:
    return torch.linalg.vector_norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, dim=-1)


@rule("convolution")
def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    _: Any,
    groups: int,
) -> Tensor:
    """One product of the weights with all the patches, which are only ids."""
    if transposed:
        raise NotCompilable("it uses a transposed convolution, for which there is no compiled form")
    rank = x.ndim - 2
    stride, padding, dilation = (
        list(each) * (rank // len(each)) for each in (stride, padding, dilation)
    )
    patches = torch.nn.functional.pad(x, [width for width in reversed(padding) for _ in range(2)])
    for axis, (size, step, gap) in enumerate(zip(weight.shape[2:], stride, dilation, strict=True)):
        patches = patches.unfold(axis + 2, (size - 1) * gap + 1, step)[..., ::gap]
    places = patches.shape[2 : 2 + rank]
    patches = (
        patches.flatten(2, 1 + rank).movedim(2, -1).reshape(len(x), groups, weight[0].numel(), -1)
    )
    result = _product(weight.reshape(groups, -1, weight[0].numel()), patches).reshape(
        len(x), -1, *places
    )
    return result if bias is None else result + bias.reshape(-1, *[1] * rank)


@rule("linalg_cholesky_ex")
def _cholesky(matrix: Tensor, upper: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    (root,) = on_matrices(lambda m: [matrices.cholesky(m)], [2], matrix if upper else matrix.mT)
    failed = ~(root.diagonal(dim1=-2, dim2=-1) > 0).all(-1)
    return root if upper else root.mT, failed.int()


@rule("linalg_solve_triangular")
def _solve_triangular(
    triangle: Tensor, right: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left:
        return _solve_triangular(triangle.mT, right.mT, not upper, True, unitriangular).mT
    if unitriangular:
        triangle = (triangle.triu(1) if upper else triangle.tril(-1)) + torch.eye(
            triangle.shape[-1]
        )
    return on_matrices(lambda *pair: [matrices.solve(*pair, upper=upper)], [2, 2], triangle, right)[
        0
    ]


@rule("cholesky_solve")
def _cholesky_solve(right: Tensor, root: Tensor, upper: bool = False) -> Tensor:
    root = root if upper else root.mT
    return _solve_triangular(root, _solve_triangular(root.mT, right, False), True)


# Torch also returns its LU factors and pivots, which only its own backward pass reads.


@rule("_linalg_solve_ex")
def _solve(matrix: Tensor, right: Tensor, left: bool = True, **_: Any) -> tuple[Any, ...]:
    if right.ndim == 1 or right.shape == matrix.shape[:-1]:
        found = _solve(matrix, right.unsqueeze(-1))[0].squeeze(-1)
    elif not left:
        found = _solve(matrix.mT, right.mT)[0].mT
    else:
        found = on_matrices(matrices.eliminate, [2, 2], matrix, right)[0]
    return found, None, None, matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)


@rule("linalg_inv_ex")
def _inverse(matrix: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
    found = on_matrices(lambda m: matrices.eliminate(m, lift(np.eye(len(m)))), [2], matrix)[0]
    return found, matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)


@rule("_linalg_det")
def _determinant(matrix: Tensor) -> tuple[Any, ...]:
    return (
        on_matrices(lambda m: matrices.eliminate(m, zeros(len(m), 0))[1:], [2], matrix)[0],
        None,
        None,
    )


@rule("_linalg_slogdet")
def _log_determinant(matrix: Tensor) -> tuple[Any, ...]:
    determinant = _determinant(matrix)[0]
    return determinant.sign(), determinant.abs().log(), None, None
