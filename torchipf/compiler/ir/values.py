"""Arrays under construction: elementwise arithmetic, sums and copies.

A small array becomes one scalar node for each entry, so that its zeros and its repeats cost
nothing. A large one becomes a loop.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchipf.compiler.ir.elementary import ELEMENTARY, shortcut
from torchipf.compiler.ir.graph import NotCompilable, graph
from torchipf.compiler.ir.ids import (
    NODE_SHIFT,
    STOP,
    ZERO,
    Ids,
    boxes,
    nodes_of,
    strides_of,
    without_repeats,
)

UNROLLED = 16  # The most entries that are always taken one by one.
MOST_BOXES = 8
_UNROLLED_IF_SCALARS = 72
_CHEAP = {"add", "sub", "mul", "neg", "where", "lt", "le", "eq", "ne", "and", "or", "abs"}
_MOST_ENTRIES = 2**24


def _operator(op: str, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda a, b: apply(op, b, a) if swap else apply(op, a, b)


class Value:
    """An array of numbers that the compiled code will compute, held as their `ids`."""

    __slots__ = ("ids",)
    __array_ufunc__ = None

    def __init__(self, ids: Any) -> None:
        self.ids: Ids = np.asarray(ids, dtype=np.int64)

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)
    __and__, __or__, equals = _operator("and"), _operator("or"), _operator("eq")

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __invert__(self) -> "Value":
        return self.equals(0)

    def __getitem__(self, index: Any) -> "Value":
        return Value(self.ids[index])

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def T(self) -> "Value":
        return Value(self.ids.swapaxes(-1, -2))

    def reshape(self, *shape: int) -> "Value":
        return Value(self.ids.reshape(shape))

    def expand(self, shape: Sequence[int]) -> "Value":
        return Value(np.broadcast_to(self.ids, shape))

    def stopped(self) -> "Value":
        """The same numbers, through which no gradient passes."""
        return Value(np.where(self.ids == ZERO, ZERO, self.ids | STOP))

    def is_finite(self) -> "Value":
        """Not by x − x, of which a fused multiply-add can leave the rounding of a product."""
        return apply("abs", self) < math.inf

    def sum(self, axes: int | Sequence[int] | None = None, keep: bool = False) -> "Value":
        return reduce("add", self, axes, keep)


def lift(value: Any) -> Value:
    """A number or an array of numbers as constants."""
    if isinstance(value, Value):
        return value
    if isinstance(value, int | float):
        return Value(graph().constant(value))
    numbers = np.asarray(value, dtype=float)
    distinct, inverse = np.unique(numbers, return_inverse=True)
    if len(distinct) > UNROLLED:
        kept = numbers[without_repeats(numbers)]
        table = graph().array("table", [], kept.shape, kept.copy(), scope=graph().top)
        return Value(table.ids).expand(numbers.shape)
    ids = np.array([graph().constant(each) for each in distinct], dtype=np.int64)
    return Value(ids[inverse].reshape(numbers.shape))


def zeros(*shape: int) -> Value:
    return Value(np.full(shape, ZERO))


def where(condition: Any, chosen: Any, other: Any) -> Value:
    return apply("where", condition, chosen, other)


def scalar(op: str, *args: int) -> int:
    """One operation on plain ids."""
    target = graph()
    nodes = [target.nodes[arg >> NODE_SHIFT] for arg in args]
    values = [node.data if node.kind == "constant" else None for node in nodes]
    if values.count(None) < len(values):
        found = shortcut(op, values)
        if found is not None:
            return args[found] if isinstance(found, int) else target.constant(found)
        if op == "eq" and values[1] == 0 and target.positive([nodes[0].index]):
            return ZERO
        if op == "sub" and values[0] == 0:
            return scalar("neg", args[1])
    if op == "div" and nodes[1].scope.depth < nodes[0].scope.depth and values[1] != 0:
        return scalar("mul", args[0], scalar("div", target.constant(1), args[1]))
    if op in ("add", "mul"):
        args = tuple(sorted(args))
    if not ELEMENTARY[op].pullbacks:
        args = tuple(arg & ~STOP for arg in args)
    elif all(arg & STOP or value is not None for arg, value in zip(args, values, strict=True)):
        return target.scalar(op, tuple(arg & ~STOP for arg in args)) | STOP
    return target.scalar(op, args)


def apply(op: str, *operands: Any) -> Value:
    """An elementary operation on each entry, with broadcasting."""
    arrays = [lift(operand).ids for operand in operands]
    if all(array.ndim == 0 for array in arrays):
        return Value(scalar(op, *map(int, arrays)))
    arrays = list(np.broadcast_arrays(*arrays))
    shape = arrays[0].shape
    if arrays[0].size > _MOST_ENTRIES:
        raise NotCompilable(
            f"a step makes an array of {arrays[0].size:,} numbers for each sequence"
        )
    if arrays[0].size > UNROLLED:
        box = without_repeats(*arrays)
        arrays = [array[box] for array in arrays]
    size = arrays[0].size
    if size <= UNROLLED or (size <= _UNROLLED_IF_SCALARS and op in _CHEAP and _scalars(arrays)):
        columns = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        return (
            Value([scalar(op, *args) for args in columns]).reshape(*arrays[0].shape).expand(shape)
        )
    return _each(op, arrays).expand(shape)


def _scalars(arrays: Sequence[Ids]) -> bool:
    """Whether a loop would first have to store these one by one."""
    nodes = graph().nodes
    return any(sum(nodes[n].kind == "scalar" for n in nodes_of(a)) > MOST_BOXES for a in arrays)


def _each(op: str, arrays: list[Ids]) -> Value:
    target = graph()
    known = [target.known(array) for array in arrays]
    if all(values is not None for values in known) and op != "digamma":
        return lift(ELEMENTARY[op].fold(*known))
    same = [None if v is None or (v != v.flat[0]).any() else float(v.flat[0]) for v in known]
    found = shortcut(op, same) if same.count(None) < len(same) else None
    if found is not None:
        return (
            Value(arrays[found]) if isinstance(found, int) else lift(found).expand(arrays[0].shape)
        )
    if op == "eq" and same[1] == 0 and target.positive(nodes_of(arrays[0])):
        return zeros(*arrays[0].shape)
    for base, extra in (arrays, arrays[::-1]) if op == "add" else ():
        if 4 * np.count_nonzero(extra) <= extra.size:  # As when a diagonal is added.
            ids, changed = base.copy(), extra != ZERO
            ids[changed] = (Value(base[changed]) + Value(extra[changed])).ids
            return Value(ids)
    if op == "where" and known[0] is not None:
        return Value(np.where(known[0] != 0, arrays[1], arrays[2]))
    if (
        op == "div"
        and 2 * arrays[1][without_repeats(arrays[1])].size <= arrays[1].size
        and same[1] != 0
    ):
        return Value(arrays[0]) * (1 / Value(arrays[1]))

    operands = [regular(Value(array)) for array in arrays]
    while boxes([each.ids for each in operands], 2 * MOST_BOXES) is None:
        worst = max(range(len(arrays)), key=lambda i: len(boxes([operands[i].ids]) or ()))
        operands[worst] = packed(operands[worst])

    def pullback(g: Value, wanted: Sequence[bool]) -> list[Value | None]:
        return operand_gradients(op, g, result, operands, wanted)

    rule = pullback if ELEMENTARY[op].pullbacks else None
    result = Value(target.array("each", [o.ids for o in operands], arrays[0].shape, op, rule).ids)
    return result


def operand_gradients(
    op: str, g: Value, result: Value, operands: Sequence[Value], wanted: Sequence[bool]
) -> list[Value | None]:
    """The gradients of an elementary operation's operands."""
    if op == "digamma":
        raise NotCompilable("it needs a second derivative of lgamma")
    pairs = zip(ELEMENTARY[op].pullbacks, wanted, strict=True)
    return [rule(apply, g, result, *operands) if rule and want else None for rule, want in pairs]


def copied(value: Value) -> Value:
    """A contiguous copy."""
    return Value(graph().array("copy", [value.ids], value.shape, None, lambda g, _: [g]).ids)


def packed(value: Value) -> Value:
    """A strided view of one array, which repeats what the value repeats."""
    return copied(value[without_repeats(value.ids)]).expand(value.shape)


def regular(value: Value) -> Value:
    """The value in a form that a few plain loops can read."""
    return value if boxes([value.ids], MOST_BOXES) else packed(value)


def strided(value: Value, *, unit: bool = False) -> Value:
    """The value as a strided view of one array. With `unit`, its last stride is one."""
    ids = value.ids & ~STOP
    steps = strides_of(ids)
    stored = graph().node_of(int(ids.flat[0])).shape is not None
    fits = steps is not None and (not unit or steps[-1] == 2 or value.shape[-1] == 1)
    return value if stored and fits else copied(value)


def reduce(op: str, value: Value, axes: int | Sequence[int] | None, keep: bool = False) -> Value:
    """The sum ("add") or the maximum ("max") over some axes, or over all."""
    rank = value.ids.ndim
    axes = range(rank) if axes is None else [axes] if isinstance(axes, int) else axes
    axes = sorted({axis % rank for axis in axes}) if rank else []
    kept = [1 if axis in axes else length for axis, length in enumerate(value.shape)]
    shape = kept if keep else [n for axis, n in enumerate(value.shape) if axis not in axes]
    count = math.prod(value.shape[axis] for axis in axes)
    if count == 0 or value.ids.size == 0:
        return zeros(*shape)
    if (known := graph().known(value.ids)) is not None:
        return lift((np.sum if op == "add" else np.max)(known, tuple(axes)).reshape(shape))
    if count == 1:
        return value.reshape(*shape)

    small = value.ids.size <= 2 * UNROLLED or (value.ids.size <= 200 and _scalars([value.ids]))
    if small or count <= 3:
        moved = np.moveaxis(value.ids, axes, range(len(axes))).reshape(count, *shape)
        terms = [Value(term) for term in moved]
        if op == "add":
            return _pairwise(op, terms)
        if count == 2:
            return apply(op, *terms)
        value_only = _pairwise(op, [term.stopped() for term in terms])
        node = graph().array("copy", [value_only.ids], shape, op, None, sources=[value.ids])
    else:
        value = regular(value)
        places = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), value.shape)
        node = graph().array("reduce", [value.ids], shape, Places(op, places))

    def pullback(g: Value, _: Sequence[bool]) -> list[Value]:
        g = g.reshape(*kept)
        if op == "add":
            return [g.expand(value.shape)]
        largest = value.equals(Value(node.ids).reshape(*kept))
        return [where(largest, g / largest.sum(axes, keep=True), 0)]

    node.pullback = node.pullback or pullback
    return Value(node.ids)


class Places:
    """Where each entry of a reduction's operand goes."""

    def __init__(self, op: str, places: Ids) -> None:
        self.op, self.places = op, places

    def __repr__(self) -> str:
        return f"{self.op} {hash(self.places.tobytes())}"


def scattered(value: Value, places: Ids, shape: Sequence[int]) -> Value:
    """Zeros, to whose flat `places` the value's entries are added."""

    def pullback(g: Value, _: Sequence[bool]) -> list[Value]:
        return [g.reshape(-1)[places]]

    node = graph().array("reduce", [regular(value).ids], shape, Places("add", places), pullback)
    return Value(node.ids)


def _pairwise(op: str, terms: Sequence[Value]) -> Value:
    """Halves are independent, which a processor can overlap."""
    terms = [term for term in terms if op != "add" or term.ids.any()] or terms[:1]
    if len(terms) <= 3:
        return functools.reduce(functools.partial(apply, op), terms)
    half = len(terms) // 2
    return apply(op, _pairwise(op, terms[:half]), _pairwise(op, terms[half:]))


def total(terms: Sequence[Value]) -> Value:
    return _pairwise("add", terms)


def concatenate(values: Sequence[Value], axis: int = 0) -> Value:
    return Value(np.concatenate([value.ids for value in values], axis))


def stack(values: Sequence[Value], axis: int = 0) -> Value:
    return Value(np.stack([value.ids for value in values], axis))
