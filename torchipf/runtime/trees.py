"""The one kind of tensor tree: tuples, lists, dicts and objects, with tensors as the leaves.

States, inputs, results and distributions are all taken apart and rebuilt here.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torchipf.saving import Saved

Structure = Any  # Hashable: all that there is to a tree but its tensors.


class TensorGroup(Saved):
    """The base of a filter's state: immutable, with tensors that all have the batch first.

    A frozen dataclass of tensors and of other groups needs no method of its own.
    """

    def bare(self) -> Self:
        """This node without anything that it merely caches, which is no part of the tree."""
        return self

    def held_like(self, other: Any) -> Self:
        """The same values, with each group in it held in the form of its counterpart."""
        node = self
        for name, part in vars(self).items():
            held = (
                part.held_like(getattr(other, name, None))
                if isinstance(part, TensorGroup)
                else part
            )
            if held is not part:
                node = normalised(node)  # A copy.
                object.__setattr__(node, name, held)
        return node

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, together with its counterparts in `others`."""
        return transform(function, self, *others)

    def tensors(self) -> list[Tensor]:
        return flatten(self)[0]

    def detach(self) -> Self:
        """The same values, cut from the autograd graph."""
        return self.map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The same values on another device or in another dtype. Whole numbers stay whole."""

        def moved(tensor: Tensor) -> Tensor:
            result = tensor.to(*args, **kwargs)
            return result if tensor.is_floating_point() else tensor.to(result.device)

        return self.map(moved)


def flatten(tree: Any) -> tuple[list[Tensor], Structure]:
    tensors: list[Tensor] = []
    return tensors, _structure(tree, tensors)


def _structure(tree: Any, tensors: list[Tensor]) -> Structure:
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return Tensor
    if isinstance(tree, (tuple, list)) and not isinstance(tree, torch.Size):
        return type(tree), None, tuple([_structure(item, tensors) for item in tree])
    if isinstance(tree, TensorGroup):
        tree = tree.bare()
    if isinstance(tree, dict) or (hasattr(tree, "__dict__") and not isinstance(tree, type)):
        fields = tree if isinstance(tree, dict) else vars(tree)
        return type(tree), tuple(fields), tuple([_structure(x, tensors) for x in fields.values()])
    return None, None, None if isinstance(tree, weakref.ref) else tree


def unflatten(structure: Structure, tensors: Iterable[Any]) -> Any:
    return _rebuilt(structure, iter(tensors))


def _rebuilt(structure: Structure, tensors: Iterator[Any]) -> Any:
    if structure is Tensor:
        return next(tensors)
    kind, names, children = structure
    if kind is None:
        return children
    items = [_rebuilt(child, tensors) for child in children]
    if names is None:
        return kind(*items) if hasattr(kind, "_fields") else kind(items)
    if issubclass(kind, dict):
        return dict(zip(names, items, strict=True))
    node = object.__new__(kind)
    for name, item in zip(names, items, strict=True):
        object.__setattr__(node, name, item)
    return node


def transform(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """The tree with `function` of each tensor, and of its counterparts in the other trees."""
    tensors, structure = flatten(tree)
    groups = zip(tensors, *[flatten(other)[0] for other in others], strict=True)
    return unflatten(structure, [function(*group) for group in groups])


def normalised(tree: Any) -> Any:
    """The tree with each of its groups `bare`, as a compiled loop would return it."""
    tensors, structure = flatten(tree)
    return unflatten(structure, tensors)
