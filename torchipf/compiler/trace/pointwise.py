"""The rules for operators that work entry by entry, or that sum entries up."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.ir import values
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.values import Value, apply, lift, stack, where
from torchipf.compiler.trace.symbolic import RULES, Symbolic, promoted, rule, value_of

exp, log, sqrt, absolute, floor, maximum = (
    partial(apply, op) for op in ("exp", "log", "sqrt", "abs", "floor", "max")
)
sigmoid, tanh, log1p = (partial(apply, op) for op in ("sigmoid", "tanh", "log1p"))


def _define(formulas: dict[str, Callable[..., Value]], dtype: Callable[..., torch.dtype]) -> None:
    """Each formula gets tensors as values, and other arguments as they are."""

    def traced(formula: Callable[..., Value], *args: Any, **kwargs: Any) -> Symbolic:
        def given(x: Any) -> Any:
            return value_of(x) if isinstance(x, Tensor) else x

        result = lift(formula(*map(given, args), **{k: given(x) for k, x in kwargs.items()}))
        shape = np.broadcast_shapes(*[x.shape for x in args if isinstance(x, Tensor)])
        kind = dtype(*args)
        return Symbolic(
            (result > 0 if kind == torch.bool and dtype is promoted else result).expand(shape), kind
        )

    for names, formula in formulas.items():
        RULES.update(dict.fromkeys(names.split(), partial(traced, formula)))


def _sign(x: Value) -> Value:
    return (x > 0) - (x < 0)


def truncated(x: Value) -> Value:
    return where(x < 0, -floor(-x), floor(x))


def _remainder(a: Any, b: Any) -> Value:
    rest = apply("fmod", a, b)
    return where(rest * b < 0, rest + b, rest)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return apply("round", (a - _remainder(a, b)) / b)
    return truncated(lift(a) / b) if rounding_mode else lift(a) / b


def _power(base: Any, exponent: Any) -> Value:
    if isinstance(exponent, Value) or exponent % 0.5 or abs(exponent) > 16:
        return apply("pow", base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent % 1:
        return sqrt(base) if exponent == 0.5 else apply("pow", base, exponent)
    return reduce(Value.__mul__, [base] * int(exponent), lift(1))


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else where(x < min, min, x)
    return x if max is None else where(x > max, max, x)


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Symbolic:
    if not x.dtype.is_floating_point:
        return Symbolic(value_of(x), x.dtype)
    value, largest = value_of(x), torch.finfo(x.dtype).max
    ends = largest if posinf is None else posinf, -largest if neginf is None else neginf
    spare = where(value.equals(value), where(value > 0, *ends), nan or 0)
    return Symbolic(where(value.is_finite(), value, spare), x.dtype)


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    straight = x * beta > threshold
    return where(straight, x, log1p(exp(where(straight, 0, x * beta))) / beta)


def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return scale * where(x > 0, x, alpha * apply("expm1", where(x > 0, 0, x) * input_scale))


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "tanh":
        return x * 0.5 * (1 + tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return x * 0.5 * (1 + apply("erf", x * math.sqrt(0.5)))


def _log_add_exp(a: Value, b: Value) -> Value:
    top = maximum(a, b).stopped()
    top = where(top.is_finite(), top, 0)
    return top + log(exp(a - top) + exp(b - top))


_define(
    {
        "add": lambda a, b, alpha=1: lift(a) + lift(b) * alpha,
        "sub": lambda a, b, alpha=1: lift(a) - lift(b) * alpha,
        "rsub": lambda a, b, alpha=1: lift(b) - lift(a) * alpha,
        "mul": lambda a, b: lift(a) * b,
        "neg": Value.__neg__,
        "abs": absolute,
        "sign sgn": _sign,
        "floor": floor,
        "ceil": lambda x: -floor(-x),
        "trunc": truncated,
        "round.default": partial(apply, "round"),
        "frac": lambda x: x - truncated(x),
        "fmod": partial(apply, "fmod"),
        "remainder": _remainder,
        "floor_divide": partial(_divide, rounding_mode="floor"),
        "div.Tensor_mode div.Scalar_mode": _divide,
        "pow": _power,
        "maximum": maximum,
        "minimum": lambda a, b: -maximum(-a, -b),
        "clamp clamp_min": _clamp,
        "clamp_max": lambda x, max: _clamp(x, max=max),
        "where": where,
        "masked_fill": lambda x, mask, value: where(mask, value, x),
        "addcmul": lambda x, a, b, value=1: x + a * b * value,
        "addcdiv": lambda x, a, b, value=1: x + a / b * value,
        "lerp": lambda a, b, weight: a + (b - a) * weight,
        "copysign": lambda a, b: where(1 / lift(b).stopped() < 0, -absolute(a), absolute(a)),
        "relu": lambda x: where(x <= 0, 0, x),
        "leaky_relu": lambda x, negative_slope=0.01: where(x > 0, x, x * negative_slope),
        "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
        "hardtanh": lambda x, min_val=-1, max_val=1: where(
            x <= min_val, min_val, where(x >= max_val, max_val, x)
        ),
        "threshold_backward": lambda g, x, threshold: where(x <= threshold, 0, g),
    },
    promoted,
)
_UNARY = "exp expm1 log log1p sqrt sin cos tanh sigmoid asin acos asinh acosh erf lgamma atan2"
_define(
    {op: partial(apply, op) for op in _UNARY.split()}
    | {
        "div": _divide,
        "reciprocal": lambda x: 1 / x,
        "rsqrt": lambda x: 1 / sqrt(x),
        "erfc": lambda x: 1 - apply("erf", x),
        "exp2": lambda x: exp(x * math.log(2)),
        "log2": lambda x: log(x) / math.log(2),
        "log10": lambda x: log(x) / math.log(10),
        "tan": lambda x: apply("sin", x) / apply("cos", x),
        "atan": lambda x: apply("atan2", x, 1),
        "sinh": lambda x: (apply("expm1", x) - apply("expm1", -x)) * 0.5,
        "cosh": lambda x: (exp(x) + exp(-x)) * 0.5,
        "atanh": lambda x: (log1p(x) - log1p(-x)) * 0.5,
        "hypot": lambda a, b: sqrt(a * a + b * b),
        "xlogy": lambda a, b: where(
            lift(a).equals(0), 0, a * log(where(lift(a).equals(0) & lift(b).equals(0), 1, b))
        ),
        "logaddexp": _log_add_exp,
        "silu": lambda x: x * sigmoid(x),
        "mish": lambda x: x * tanh(_softplus(x)),
        "softplus": _softplus,
        "elu": _elu,
        "gelu": _gelu,
        "tanh_backward": lambda g, z: g * (1 - z * z),
        "sigmoid_backward": lambda g, z: g * z * (1 - z),
    },
    lambda *args: promoted(*args, 1.0),
)
_define(
    {op: partial(apply, op) for op in ("lt", "le", "eq", "ne")}
    | {
        "gt": lambda a, b: apply("lt", b, a),
        "ge": lambda a, b: apply("le", b, a),
        "logical_and": lambda a, b: ~~a & ~~b,
        "logical_or": lambda a, b: ~~a | ~~b,
        "logical_xor": lambda a, b: apply("ne", ~a, ~b),
        "logical_not": Value.__invert__,
        "isnan": lambda x: apply("ne", x, x),
        "isinf": lambda x: absolute(x).equals(math.inf),
        "isposinf": lambda x: x.equals(math.inf),
        "isneginf": lambda x: x.equals(-math.inf),
    },
    lambda *_: torch.bool,
)
RULES["nan_to_num"] = _nan_to_num


def _bitwise(formula: Callable[..., Value], *args: Any) -> Symbolic:
    if promoted(*args) != torch.bool:
        raise NotCompilable("it works on the bits of whole numbers")
    return Symbolic(formula(*map(value_of, args)), torch.bool)


RULES["bitwise_and"] = partial(_bitwise, Value.__and__)
RULES["bitwise_or"] = partial(_bitwise, partial(apply, "or"))
RULES["bitwise_xor"] = partial(_bitwise, partial(apply, "ne"))
RULES["bitwise_not"] = partial(_bitwise, Value.__invert__)


def _axes(x: Tensor, dim: int | Sequence[int] | None) -> list[int]:
    chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return [axis % x.ndim for axis in chosen] if x.ndim else []


def _count(x: Tensor, dim: Any) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


@rule("sum")
def _sum(x: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Symbolic:
    return Symbolic(value_of(x).sum(_axes(x, dim), keepdim), promoted(x, 1))


@rule("mean")
def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    return _sum(x, dim, keepdim) / _count(x, dim)


@rule("var.correction")
def _variance(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    squares = _sum((x - _mean(x, dim, True)).square(), dim, keepdim)
    return squares / (_count(x, dim) - (1 if correction is None else correction))


@rule("any")
def _any(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return _sum(x != 0, dim, keepdim) > 0


@rule("all")
def _all(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return _sum(x == 0, dim, keepdim) == 0


@rule("amax", "max.default")
def _largest(x: Tensor, dim: Any = None, keepdim: bool = False) -> Symbolic:
    return Symbolic(values.reduce("max", value_of(x), _axes(x, dim), keepdim), x.dtype)


@rule("amin", "min.default")
def _least(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return -_largest(-x, dim, keepdim)


@rule("argmax")
def _place_of_largest(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    x, dim = (x.flatten(), 0) if dim is None else (x, dim % x.ndim)
    places = torch.arange(x.shape[dim]).reshape(-1, *[1] * (x.ndim - dim - 1))
    largest = (x == _largest(x, dim, True)) | x.isnan()
    return _least(torch.where(largest, places, x.shape[dim]), dim, keepdim)


@rule("max.dim")
def _largest_and_place(x: Tensor, dim: int, keepdim: bool = False, sign: int = 1) -> Any:
    place = _place_of_largest(sign * x, dim, True)
    pair = x.gather(dim, place), place
    return pair if keepdim else tuple(part.squeeze(dim) for part in pair)


RULES["min.dim"] = partial(_largest_and_place, sign=-1)
RULES["argmin"] = lambda x, *args, **kwargs: _place_of_largest(-x, *args, **kwargs)


@rule("prod")
def _product(x: Tensor, dim: int | None = None, keepdim: bool = False, **_: Any) -> Tensor:
    factors = x.flatten().unbind() if dim is None else x.split(1, dim) if keepdim else x.unbind(dim)
    return reduce(torch.mul, factors)


@rule("cumprod")
def _running_product(x: Tensor, dim: int, **_: Any) -> Symbolic:
    products = [lift(1)]
    for factor in x.unbind(dim):
        products.append(products[-1] * value_of(factor))
    return Symbolic(stack(products[1:], dim), promoted(x, 1))


@rule("linalg_vector_norm")
def _norm(x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    if ord == 2:
        return Symbolic(apply("norm", value_of(_sum(x * x, dim, keepdim))), x.dtype)
    if math.isinf(ord):
        return (_largest if ord > 0 else _least)(x.abs(), dim, keepdim)
    if ord == 0:
        return _sum(x != 0, dim, keepdim).to(x.dtype)
    return _sum(x.abs() ** ord, dim, keepdim) ** (1 / ord)


RULES["norm"] = lambda x, p=2, *args, **kwargs: _norm(x, 2 if p is None else p, *args, **kwargs)


@rule("logsumexp")
def _log_sum_exp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    top = _largest(x.detach(), dim, True).nan_to_num(0, 0, 0)
    total = _sum((x - top).exp(), dim, keepdim)
    return total.log() + top.reshape(total.shape)


@rule("_softmax")
def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    weights = (x - _largest(x.detach(), dim, True)).exp()
    return weights / _sum(weights, dim, True)


@rule("_log_softmax")
def _log_softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    x = x - _largest(x.detach(), dim, True)
    return x - _sum(x.exp(), dim, True).log()


@rule("native_layer_norm")
def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    axes = range(-len(shape), 0)
    mean, scale = _mean(x, axes, True), (_variance(x, axes, 0, True) + eps).rsqrt()
    result = (x - mean) * scale * (1 if weight is None else weight)
    return result + (0 if bias is None else bias), mean, scale
