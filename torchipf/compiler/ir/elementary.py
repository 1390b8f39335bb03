"""The operations on single numbers. Truth values are 0 and 1, and whole numbers are floats too."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Elementary(NamedTuple):
    """An operation's value for constants, and the gradient that it passes to each operand.

    A pullback is called with `apply` as f, the gradient g of the result, the result z and the
    operands. The choices at a kink are torch's.
    """

    fold: Callable[..., Any]
    pullbacks: Sequence[Callable[..., Any] | None] = ()


def _vectorised(function: Callable[[float], float]) -> Callable[..., Any]:
    def value(x: float) -> float:
        try:
            return function(x)
        except ValueError:
            return math.inf

    return np.vectorize(value, otypes=[float])


def _same(f: Any, g: Any, *_: Any) -> Any:
    return g


def _opposite(f: Any, g: Any, *_: Any) -> Any:
    return -g


def _if_larger(f: Any, g: Any, a: Any, b: Any) -> Any:
    return f("where", a < b, 0, f("where", a.equals(b), g * 0.5, g))


def _by_divisor(f: Any, g: Any, z: Any, a: Any, b: Any) -> Any:
    return -g * f("round", (a - z) / b)


def _by_base(f: Any, g: Any, z: Any, a: Any, b: Any) -> Any:
    return f("where", b.equals(0), 0, g * b * f("pow", a, b - 1))


def _by_exponent(f: Any, g: Any, z: Any, a: Any, b: Any) -> Any:
    return g * f("where", a.equals(0) * (b >= 0), 0, z * f("log", a))


ELEMENTARY = {
    "add": Elementary(np.add, [_same, _same]),
    "sub": Elementary(np.subtract, [_same, _opposite]),
    "mul": Elementary(np.multiply, [lambda f, g, z, a, b: g * b, lambda f, g, z, a, b: g * a]),
    "div": Elementary(np.divide, [lambda f, g, z, a, b: g / b, lambda f, g, z, a, b: -(g / b) * z]),
    "neg": Elementary(np.negative, [_opposite]),
    "abs": Elementary(np.abs, [lambda f, g, z, a: g * ((a > 0) - (a < 0))]),
    "sqrt": Elementary(np.sqrt, [lambda f, g, z, a: g * 0.5 / z]),
    # The square root of a sum of squares, whose derivative at zero counts as zero.
    "norm": Elementary(
        np.sqrt,
        [lambda f, g, z, a: g * f("where", z.equals(0), 0, 0.5 / f("where", z.equals(0), 1, z))],
    ),
    "exp": Elementary(np.exp, [lambda f, g, z, a: g * z]),
    "expm1": Elementary(np.expm1, [lambda f, g, z, a: g * (z + 1)]),
    "log": Elementary(np.log, [lambda f, g, z, a: g / a]),
    "log1p": Elementary(np.log1p, [lambda f, g, z, a: g / (a + 1)]),
    "sin": Elementary(np.sin, [lambda f, g, z, a: g * f("cos", a)]),
    "cos": Elementary(np.cos, [lambda f, g, z, a: -g * f("sin", a)]),
    "tanh": Elementary(np.tanh, [lambda f, g, z, a: g * (1 - z * z)]),
    "sigmoid": Elementary(lambda a: 1 / (1 + np.exp(-a)), [lambda f, g, z, a: g * z * (1 - z)]),
    "asin": Elementary(np.arcsin, [lambda f, g, z, a: g / f("sqrt", 1 - a * a)]),
    "acos": Elementary(np.arccos, [lambda f, g, z, a: -g / f("sqrt", 1 - a * a)]),
    "asinh": Elementary(np.arcsinh, [lambda f, g, z, a: g / f("sqrt", a * a + 1)]),
    "acosh": Elementary(np.arccosh, [lambda f, g, z, a: g / f("sqrt", a * a - 1)]),
    "atan2": Elementary(
        np.arctan2,
        [
            lambda f, g, z, a, b: g * b * _over_square(f, a, b),
            lambda f, g, z, a, b: -g * a * _over_square(f, a, b),
        ],
    ),
    "erf": Elementary(
        _vectorised(math.erf), [lambda f, g, z, a: g * (2 / math.sqrt(math.pi)) * f("exp", -a * a)]
    ),
    "lgamma": Elementary(_vectorised(math.lgamma), [lambda f, g, z, a: g * f("digamma", a)]),
    # Only ever the derivative of lgamma, and never folded.
    "digamma": Elementary(np.negative, [None]),
    "pow": Elementary(np.power, [_by_base, _by_exponent]),
    "fmod": Elementary(np.fmod, [_same, _by_divisor]),
    "max": Elementary(
        np.maximum,
        [
            lambda f, g, z, a, b: _if_larger(f, g, a, b),
            lambda f, g, z, a, b: _if_larger(f, g, b, a),
        ],
    ),
    "where": Elementary(
        lambda c, a, b: np.where(c != 0, a, b),
        [
            None,
            lambda f, g, z, c, a, b: f("where", c, g, 0),
            lambda f, g, z, c, a, b: f("where", c, 0, g),
        ],
    ),
    "floor": Elementary(np.floor),
    "round": Elementary(np.rint),
    "lt": Elementary(np.less),
    "le": Elementary(np.less_equal),
    "eq": Elementary(np.equal),
    "ne": Elementary(np.not_equal),
    "and": Elementary(np.logical_and),
    "or": Elementary(np.logical_or),
}


def _over_square(f: Any, a: Any, b: Any) -> Any:
    square = a * a + b * b
    return f("where", square.equals(0), 0, 1 / square)


def shortcut(op: str, values: Sequence[float | None]) -> int | float | None:
    """What constant operands leave of an operation: an operand's position, or a float."""
    if None not in values and op != "digamma":
        return float(ELEMENTARY[op].fold(*map(np.float64, values)))
    first, last = values[0], values[-1]
    if op == "where":
        if first is not None:
            return 1 if first else 2
        return values[1] if values[1] is not None and values[1] == last else None
    if (op in ("mul", "and") and 0 in values) or (op == "div" and first == 0):
        return 0.0
    if op == "or" and 1 in values:
        return 1.0
    neutral = {"add": 0, "or": 0, "mul": 1, "and": 1, "sub": 0, "div": 1}.get(op, math.nan)
    if last == neutral:
        return 0
    return 1 if first == neutral and op not in ("sub", "div") else None
