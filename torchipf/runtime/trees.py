"""Taking the tensors out of a state, a row or a distribution, and putting others in."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

Form = Any  # Hashable: all that there is to a value but its tensors.


def flatten(value: Any) -> tuple[list[Tensor], Form]:
    tensors: list[Tensor] = []
    return tensors, _form(value, tensors)


def _form(value: Any, tensors: list[Tensor]) -> Form:
    if isinstance(value, Tensor):
        tensors.append(value)
        return Tensor
    if isinstance(value, tuple | list) and not isinstance(value, torch.Size):
        return type(value), None, tuple(_form(item, tensors) for item in value)
    if isinstance(value, dict) or (hasattr(value, "__dict__") and not isinstance(value, type)):
        fields = value if isinstance(value, dict) else vars(value)
        return type(value), tuple(fields), tuple(_form(item, tensors) for item in fields.values())
    return None, None, None if isinstance(value, weakref.ref) else value


def unflatten(form: Form, tensors: Iterable[Any]) -> Any:
    return _rebuilt(form, iter(tensors))


def _rebuilt(form: Form, tensors: Iterator[Any]) -> Any:
    if form is Tensor:
        return next(tensors)
    kind, names, forms = form
    if kind is None:
        return forms
    items = [_rebuilt(each, tensors) for each in forms]
    if names is None:
        return kind(*items) if hasattr(kind, "_fields") else kind(items)
    if issubclass(kind, dict):
        return dict(zip(names, items, strict=True))
    value = object.__new__(kind)
    vars(value).update(zip(names, items, strict=True))
    return value


def transform(function: Callable[[Tensor], Any], value: Any) -> Any:
    tensors, form = flatten(value)
    return unflatten(form, map(function, tensors))
