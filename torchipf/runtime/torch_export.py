"""What `torch.export` needs so that its program holds nothing but torch's own operators."""

import copyreg
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from torchipf.runtime.internals import lookup, without_function_modes

_register = lookup("utils._pytree.register_pytree_node")
_Key = lookup("utils._pytree.MappingKey")
_NAMES_IN_FILES = lookup("utils._pytree.SUPPORTED_SERIALIZED_TYPES")


def is_exporting() -> bool:
    """Whether `torch.export` is running the Python code itself, as it does by default."""
    return not torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting()


def is_saving_a_program() -> bool:
    """Whether `torch.export.save` is pickling, which alone gives fake tensors a reducer."""
    return any(kind.__name__ == "FakeTensor" for kind in copyreg.dispatch_table)


def pass_as_dict(
    kind: type, parts: Callable[[Any], dict[str, Any]], rebuilt: Callable[[dict[str, Any]], Any]
) -> None:
    """Let a class into and out of a program. Once saved, the program has dicts in its place."""
    if None in (_register, _Key, _NAMES_IN_FILES):
        return

    def flatten(value: Any) -> tuple[list[Any], list[str]]:
        found = parts(value)
        return list(found.values()), list(found)

    def with_keys(value: Any) -> tuple[list[Any], list[str]]:
        found = parts(value)
        return [(_Key(name), part) for name, part in found.items()], list(found)

    def unflatten(values: Any, names: list[str]) -> Any:
        return rebuilt(dict(zip(names, values, strict=True)))

    _register(kind, flatten, unflatten, flatten_with_keys_fn=with_keys)
    # Under a name of its own, the class would be needed to load the file.
    _NAMES_IN_FILES[kind] = _NAMES_IN_FILES[dict]


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """function(x) and the gradient of its sum.

    An export cannot record autograd. So autograd's work is recorded aside, as plain operators, and
    the export is shown those.
    """
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

    def both(point: Tensor) -> tuple[Tensor, Tensor]:
        value = function(point)
        return value, torch.autograd.grad(value.sum(), point, create_graph=True)[0]

    with (
        disable_proxy_modes_tracing(),
        without_function_modes(),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        # With its default table, torch 2.14 would drop a `detach` of the function's own.
        recorded = make_fx(both, decomposition_table={})(x.detach().clone().requires_grad_())
    _free_of_strides(recorded.graph)
    _reattach(recorded.graph)
    recorded.recompile()
    return recorded.forward(x)


def _free_of_strides(graph: Graph) -> None:
    """A view suits the example's strides, which a later caller's tensors need not have."""
    for node in graph.nodes:
        if str(node.target) in ("aten.view.default", "aten._unsafe_view.default"):
            node.target = torch.ops.aten.reshape.default


def _reattach(graph: Graph) -> None:
    """Autograd's copies of what it saves are recorded as `detach`, which would cut gradients.

    It makes one as it saves a tensor and one as it reads it. The function's own are not read so.
    """
    nodes: list[Any] = list(graph.nodes)
    value = nodes[-1].args[0][0]
    detached = [node for node in nodes if str(node.target) == "aten.detach.default"]
    copies = set(detached).intersection(nodes[nodes.index(value) + 1 :])
    for node in reversed(detached):
        if node in copies or (node.users and copies.issuperset(node.users)):
            copies.add(node)
            node.target = torch.ops.aten.alias.default
