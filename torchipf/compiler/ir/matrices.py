"""Products, solves and factors of single matrices: written out if small, and else by a kernel."""

from collections.abc import Callable, Sequence

import numpy as np

from torchipf.compiler.ir import loops
from torchipf.compiler.ir.graph import Node, NotCompilable, Pullback, graph
from torchipf.compiler.ir.ids import ZERO, nodes_of
from torchipf.compiler.ir.values import (
    UNROLLED,
    Value,
    apply,
    concatenate,
    lift,
    stack,
    strided,
    total,
    where,
    zeros,
)

# The most multiplications that are written out.
_PRODUCT, _FACTOR = 220, 700


def batched(
    function: Callable[..., Sequence[Value]], ranks: Sequence[int], *operands: Value
) -> list[Value]:
    """Broadcast a function of operands with the given ranks over their leading axes."""
    cores = [v.shape[len(v.shape) - rank :] for v, rank in zip(operands, ranks, strict=True)]
    pairs = list(zip(operands, cores, strict=True))
    lead = np.broadcast_shapes(*[v.shape[: len(v.shape) - len(core)] for v, core in pairs])
    count = int(np.prod(lead))
    flat = [value.expand((*lead, *core)).reshape(count, *core) for value, core in pairs]
    return [result.reshape(*lead, *result.shape[1:]) for result in loops.each(function, *flat)]


def is_wide(*operands: Value) -> bool:
    return graph().innermost(n for value in operands for n in nodes_of(value.ids)).wide


def _kernel(
    name: str,
    operands: Sequence[Value],
    shape: tuple[int, int],
    pullback: Pullback,
    scratch: int = 0,
    unread: Sequence[Value] = (),
) -> Value:
    """A kernel's result. For one matrix at a time, its rows are padded to whole vectors.

    The pullback also gives the gradients of the `unread` values, after those of the operands.
    """
    rows, columns = shape
    lanes = 1 if is_wide(*operands) else graph().lanes
    pitch = -(-columns // lanes) * lanes
    node = graph().array(
        "kernel",
        [operand.ids for operand in operands],
        (rows, pitch),
        (name, columns, scratch * pitch),
        lambda g, wanted: pullback(g[:, :columns], wanted),
        sources=[source.ids for source in (*operands, *unread)],
    )
    return Value(node.ids[:, :columns])


def product(a: Value, b: Value) -> Value:
    (rows, depth), columns = a.shape, b.shape[1]
    work = int(((a.ids != ZERO).sum(0) * (b.ids != ZERO).sum(1)).sum())
    if work == 0:
        return zeros(rows, columns)
    if depth == 1:
        return a * b
    if work <= _PRODUCT and max(rows, depth, columns) <= UNROLLED:
        return stack([total([a[i, k] * b[k] for k in range(depth)]) for i in range(rows)])
    wide = is_wide(a, b)
    if not wide and columns < min(rows, graph().lanes // 2):
        return product(b.T, a.T).T
    a, b = strided(a), strided(b, unit=not wide)

    def pullback(g: Value, wanted: Sequence[bool]) -> list[Value | None]:
        return [product(g, b.T) if wanted[0] else None, product(a.T, g) if wanted[1] else None]

    return _kernel("product", [a, b], (rows, columns), pullback)


def solve(triangle: Value, right: Value, *, upper: bool) -> Value:
    """T⁻¹B. The other triangle of T is not read."""
    if upper:
        return solve(triangle[::-1, ::-1], right[::-1], upper=False)[::-1]
    size, columns = right.shape
    if size == 1 or (size * size * columns <= 2 * _PRODUCT and columns <= UNROLLED):
        rows: list[Value] = []
        for i in range(size):
            rest = right[i]
            for k in range(i):
                rest = rest - triangle[i, k] * rows[k]
            rows.append(rest * (1 / triangle[i, i]))
        return stack(rows)

    def pullback(g: Value, wanted: Sequence[bool]) -> list[Value | None]:
        back = solve(triangle.T, g, upper=True)
        return [Value(np.tril(product(-back, result.T).ids)) if wanted[0] else None, back]

    result = _kernel("solve", [strided(triangle), strided(right)], (size, columns), pullback)
    return result


def _mirrored(g: Value, factor: Value) -> Value:
    """M, such that the gradient of UᵀU is U⁻¹MU⁻ᵀ / 2 if that of U is g."""
    ids = product(g, factor.T).ids
    return Value(np.triu(ids) + np.triu(ids, 1).T)


def _tied(name: str, factor: Value, sources: Sequence[Value], pullback: Pullback) -> Value:
    """An upper triangular matrix, whose gradient goes straight to the sources."""
    upper = np.triu_indices(len(factor))

    def spread(entries: Value) -> Value:
        ids = np.full(factor.shape, ZERO)
        ids[upper] = entries.ids
        return Value(ids)

    node: Node = graph().array(
        "copy",
        [factor.ids[upper]],
        upper[0].shape,
        name,
        lambda g, wanted: pullback(spread(g), wanted),
        sources=[source.ids for source in sources],
    )
    return spread(Value(node.ids))


def cholesky(matrix: Value) -> Value:
    """The upper Cholesky factor, from the upper triangle. After a pivot ≤ 0 comes NaN."""
    size = len(matrix)

    def pullback(g: Value, _: Sequence[bool]) -> list[Value]:
        half = solve(factor, _mirrored(g, factor), upper=True)
        return [solve(factor, half.T, upper=True) * 0.5]

    if size**3 > _FACTOR:
        factor = _kernel("cholesky", [strided(matrix)], (size, size), pullback)
        return factor
    rows: list[Value] = []
    for i in range(size):
        rest = matrix[i, i:]
        for row in rows:
            rest = rest - row[i] * row[i:]
        rows.append(concatenate([zeros(i), rest * (1 / apply("sqrt", rest[0]))]))
    factor = _tied("cholesky", stack(rows), [matrix], pullback)
    return factor


def triangularise(rows: Value, variances: Value, tolerance: Value, *squared: Value) -> Value:
    """`linalg.triangularise` of one matrix, but only the diagonal is sure to show a NaN."""
    count, size = rows.shape

    def pullback(g: Value, wanted: Sequence[bool]) -> list[Value | None]:
        diagonal = np.diag_indices(size)
        pivots = factor[diagonal]
        finite, dependent = pivots.sum().is_finite(), pivots.equals(0)
        ids = factor.ids.copy()
        ids[diagonal] = (pivots + dependent).ids
        solvable = Value(ids) if small else strided(Value(ids))
        half = solve(solvable, _mirrored(where(dependent[:, None], 0, g), solvable), upper=True)
        found: list[Value | None] = [None] * len(wanted)
        if wanted[0]:  # Through the orthogonal factor, which does not square the condition.
            found[0] = where(finite, product(half, _orthogonal(rows, variances, solvable)).T, 0)
        if wanted[1]:
            of_variances = where(finite, solve(solvable, half.T, upper=True)[diagonal] * 0.5, 0)
            found[1] = of_variances if small else of_variances[None]
        if any(wanted[3:]):
            found[3] = where(finite, solve(solvable, half.T, upper=True) * 0.5, 0)
        return found

    small = (count + size // 3) * size * size <= _FACTOR and count + size <= 2 * UNROLLED
    if small:
        plain = _gram_schmidt(rows, variances, tolerance)
        sources = [rows, variances, tolerance.stopped(), *squared]
        factor = _tied("triangularise", plain, sources, pullback)
        return factor
    operands = [
        strided(rows, unit=True),
        strided(variances[None]),
        strided(tolerance.stopped()[None]),
    ]
    factor = _kernel(
        "triangularise", operands, (size, size), pullback, count + 2 * size + 2, squared
    )
    return factor


def _orthogonal(rows: Value, variances: Value, factor: Value) -> Value:
    """(DU⁻¹)ᵀ, made orthogonal again where a wide row's rounding has spoilt that."""
    count, size = rows.shape

    def pullback(g: Value, wanted: Sequence[bool]) -> list[Value | None]:
        return [g, None, None]

    plain = solve(factor.T, rows.T, upper=False)
    operands = [strided(plain), strided(factor), strided(variances[None])]
    return _kernel("reorthogonalise", operands, (size, count), pullback, -(-size * size // count))


def _gram_schmidt(rows: Value, variances: Value, tolerance: Value) -> Value:
    """The modified method. Each variance weighs a unit row, so none needs its square root."""
    count, size = rows.shape
    rest = [rows[i] for i in range(count)] + [lift(unit) for unit in np.eye(size)]
    weights = [lift(1.0)] * count + [variances[j] for j in range(size)]
    found = []
    for j in range(size):
        dots = total([(row[0] * weight) * row for row, weight in zip(rest, weights, strict=True)])
        dependent = dots[0] <= tolerance[j] * tolerance[j]
        scale = where(dependent, 0, 1 / dots[0])
        projections = dots[1:] * scale
        rest = [row[1:] - row[0] * projections for row in rest]
        pivot = where(dependent & dots[0].is_finite(), 0, apply("sqrt", dots[0]))
        found.append(concatenate([zeros(j), pivot[None], projections * pivot]))
    return stack(found)


def eliminate(matrix: Value, right: Value) -> tuple[Value, Value]:
    """A⁻¹B and det A, by Gaussian elimination with row exchanges."""
    size = len(matrix)
    if size > 12:
        raise NotCompilable(f"it solves a general system of {size} equations, past the limit of 12")
    rows, determinant = [concatenate([matrix[i], right[i]]) for i in range(size)], lift(1.0)
    found = []
    for j in range(size):
        pivot, *rows = rows
        for i, row in enumerate(rows):
            swap = apply("abs", row[0]) > apply("abs", pivot[0])
            pivot, rows[i] = where(swap, row, pivot), where(swap, pivot, row)
            determinant = where(swap, -determinant, determinant)
        determinant = determinant * pivot[0]
        rows = [
            row[1:] - where(pivot[0].equals(0), 0, row[0] / pivot[0]) * pivot[1:] for row in rows
        ]
        found.append(concatenate([zeros(j), pivot]))
    reduced = stack(found)
    if right.shape[1] == 0:
        return right, determinant
    return solve(reduced[:, :size], reduced[:, size:], upper=True), determinant
