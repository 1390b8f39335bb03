"""Which inputs an exported filter takes, and how wide each is, when no data say so."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchipf.checks.probe import check_shapes
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import check_count

_TIMES = {"t": 1, "dt": 1}
_MOST_TRIES, _WIDEST, _ABSURD = 2000, 64, 97


def made_up(widths: Mapping[str, int], like: Tensor) -> dict[str, Tensor]:
    """One time step. A half is a harmless time step or divisor, and as an index it is the first."""
    return {name: like.new_full((1, width), 0.5) for name, width in widths.items()}


def input_widths(model: StateSpaceModel, x: Tensor, given: Mapping[str, int]) -> dict[str, int]:
    """The given inputs and those that the model requires, in the order of its signatures.

    A width that is not given is the least with which the model runs on the state x (1, n). One
    that runs only by broadcasting is a guess, and comes with a warning.
    """
    if not isinstance(given, Mapping):
        raise TypeError(f"inputs is {given!r}, but must give each input's width, as {{u: 2}}")
    for name, width in given.items():
        check_count(f"the width of the input {name}", width)
    parts = model.view.parts
    model.view.refuse_unknown(made_up(given, x))
    wanted = {*given, *(name for part in parts for name in part.required)}
    ordered = [*(name for part in parts for name in part.named), *given]
    known = {**_TIMES, **given}
    least = {name: known.get(name, 1) for name in ordered if name in wanted}
    open_names = [name for name in least if name not in known]
    if not open_names:
        return least

    def fault(widths: Mapping[str, int]) -> Exception | None:
        try:
            check_shapes(model.view, x, made_up(widths, x))
        except Exception as error:
            return error
        return None

    tries = itertools.islice(_narrowest_first(least, open_names), _MOST_TRIES)
    found = next((widths for widths in tries if fault(widths) is None), None)
    if found is None:
        raise ValueError(
            f"no widths were found for the inputs {', '.join(open_names)}. Give them, as "
            f"inputs={{{open_names[0]}:2}}. With one column each: {fault(least)}"
        )
    for name in [name for name in open_names if found[name] == 1]:
        with _Refusal() as refusal:
            is_free = fault({**found, name: _ABSURD}) is None
        others = (k for k in range(2, _WIDEST) if fault({**found, name: k}) is None)
        if not is_free and (wide := next(others, None)):
            found[name], other = (1, wide) if refusal.is_by_a_product else (wide, 1)
            warnings.warn(
                f"the input {name} is taken to have a width of {found[name]}, but the model also "
                f"runs with {other}. If that is meant, give inputs={{{name}:{other}}}",
                stacklevel=3,
            )
    return found


class _Refusal(TorchFunctionMode):
    """Sees where a width does not fit. A factor is most often one number, and a term a vector."""

    is_by_a_product = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **kwargs or {})
        except RuntimeError:
            self.is_by_a_product = bool(re.fullmatch("_*r?(mul|(true)?div)_*", func.__name__))
            raise


def _narrowest_first(least: Mapping[str, int], names: list[str]) -> Iterator[dict[str, int]]:
    for extra in range(_WIDEST):
        for widened in itertools.combinations_with_replacement(names, extra):
            yield {name: width + widened.count(name) for name, width in least.items()}
