"""Finding out how a filter calls a model's parts, by one step whose result is thrown away."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchipf.checks.shapes import Usage
from torchipf.model.functions import Map, NoiseSource, Part
from torchipf.model.tensors import Inputs
from torchipf.model.view import View
from torchipf.runtime.internals import twin

Module = TypeVar("Module", bound=nn.Module)
AnyPart = TypeVar("AnyPart", bound=Part)


@torch.no_grad()
def rehearse(filter: Any, state: Any, y: Tensor, inputs: Inputs) -> Usage:
    """Step a twin of the filter, whose parts take notes. The filter itself is not touched."""
    usage, model = Usage({}, set()), filter.model
    stages = [
        replace(stage, function=_spy(stage.function, usage), noise=_spy(stage.noise, usage))
        for stage in model.view.stages
    ]
    understudy = twin(model, {}, view=View(stages[0], stages[1]))

    def recast(module: Module) -> Module:
        children = {
            name: understudy if child is model else recast(child)
            for name, child in module.named_children()
        }
        return twin(module, children)

    with suppress(Exception):  # The real step says what is wrong, if its own draws meet it.
        recast(filter).advance(state, y, inputs, torch.Generator(y.device))
    return usage


def _spy(part: AnyPart, usage: Usage) -> AnyPart:
    spy = copy.copy(part)

    def call(x: Tensor, inputs: Inputs) -> Any:
        usage.rows.setdefault(part, set()).add(x.numel() // x.shape[-1])
        return part.call(x, inputs)

    def linearising(method: Callable[..., Any], *arguments: Any) -> Any:
        usage.linearised.add(part)
        return method(*arguments)

    vars(spy)["call"] = call
    if isinstance(spy, Map):
        vars(spy)["linearise"] = partial(linearising, spy.linearise)
        spy.jacobian = spy.jacobian and _spy(spy.jacobian, usage)
    elif isinstance(spy, NoiseSource):
        vars(spy)["mean"] = partial(linearising, spy.mean)
    return spy
