"""Handing tensors to a kernel, in the `Plan` and `Call` structures of kernel.h."""

import array
import itertools
import math
import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchipf.linalg.native.library import Library

Shape = tuple[int, ...]
Outputs = Callable[..., Sequence[Shape]]

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
# The kernels pay only while a member's matrices stay in the cache. Past that, BLAS wins.
_LARGEST_MATRIX = 80_000
# Waking a second thread costs about as much as this many entries take to process.
_WORTH_THREADS = 16_384
_REMEMBERED_LAUNCHES = 256
_NO_SCRATCH = "a native kernel could not allocate its scratch space"

# A small step spends most of its time here, so the per-call loops are `map`s over built-ins.
_signature = operator.attrgetter("shape", "dtype", "is_cpu", "requires_grad", "__class__")
# What compiled graphs allocate with. It skips the dispatcher.
_empty_strided = torch._C._dynamo.guards._empty_strided_cpu  # type: ignore[attr-defined]


class Kernel:
    """One kernel of a library, and the launches that have been planned for it."""

    def __init__(
        self, library: Library, name: str, inputs: str, outputs: Outputs, kept: slice
    ) -> None:
        self.library, self.name, self.outputs, self.kept = library, name, outputs, kept
        self._letters = [word.strip("-") for word in inputs.split()]
        self.ranks = [len(word) for word in self._letters]
        self._launches: dict[Any, Launch | None] = {}

    def serves(self, tensors: Sequence[Tensor]) -> bool:
        batch = tensors[0].shape[: tensors[0].ndim - self.ranks[0]]
        for tensor, rank in zip(tensors, self.ranks, strict=True):
            if not tensor.is_cpu or tensor.dtype != tensors[0].dtype:
                return False
            if rank == 2 and tensor.shape[-1] * tensor.shape[-2] > _LARGEST_MATRIX:
                return False
            # Only the others may broadcast.
            leading = zip(tensor.shape[: tensor.ndim - rank][::-1], batch[::-1], strict=False)
            if tensor.ndim - rank > len(batch) or any(size > own for size, own in leading):
                return False
        return tensors[0].dtype in _DTYPES

    def split(self, shapes: Sequence[Shape]) -> tuple[Shape, list[Shape], Sequence[Shape]]:
        """The leading dimensions, and one member's input and output shapes."""
        pairs = zip(shapes, self.ranks, strict=True)
        cores = [tuple(shape[len(shape) - rank :]) for shape, rank in pairs]
        # A kernel trusts its sizes, and would read past the end of a tensor that is too small.
        sizes: dict[str, int] = {}
        for word, core in zip(self._letters, cores, strict=True):
            for letter, size in zip(word, core, strict=True):
                allowed = (1, core[-1]) if letter == "?" else (sizes.setdefault(letter, size),)
                if size not in allowed:
                    raise ValueError(f"{self.name} needs shapes {self._letters}, but got {cores}")
        return tuple(shapes[0][: len(shapes[0]) - self.ranks[0]]), cores, self.outputs(*cores)

    def launch_for(self, tensors: Sequence[Tensor]) -> "Launch | None":
        """The launch for tensors of these shapes, or None if the kernel cannot serve them."""
        key = tuple(map(_signature, tensors))
        try:
            return self._launches[key]
        except KeyError:
            if len(self._launches) >= _REMEMBERED_LAUNCHES:
                self._launches.clear()
        plain = all(type(tensor) in (Tensor, torch.nn.Parameter) for tensor in tensors)
        usable = (
            plain
            and tensors[0].numel() > 0
            and self.serves(tensors)
            and self.library.kernels is not None
        )
        launch = self._launches[key] = Launch(self, tensors) if usable else None
        return launch

    def launch(self, tensors: Sequence[Tensor]) -> "Launch":
        launch = self.launch_for(tensors)
        if launch is None:
            raise RuntimeError(f"the kernel {self.name} cannot run on these tensors")
        return launch


class Launch:
    """Everything about a call that follows from its shapes, worked out once."""

    def __init__(self, kernel: Kernel, tensors: Sequence[Tensor]) -> None:
        batch, cores, results = kernel.split([tensor.shape for tensor in tensors])
        self.inputs = [_layout(batch + core, tensors[0].dtype) for core in cores]
        self.outputs = [_layout(batch + core, tensors[0].dtype) for core in results]
        self.requires_grad = any(tensor.requires_grad for tensor in tensors)
        self._expansions: dict[int, Shape] = {}
        operands = []
        for index, (tensor, core) in enumerate(zip(tensors, cores, strict=True)):
            shared = tensor.numel() == math.prod(core)
            if not shared and tensor.shape != batch + core:
                self._expansions[index] = batch + core
            operands.append((0 if shared else math.prod(core), *(1, 1, *core)[-2:]))
        operands += [(math.prod(core), *(1, 1, *core)[-2:]) for core in results]

        members = math.prod(batch)
        work = members * sum(rows * columns for _, rows, columns in operands)
        self.kept = kernel.kept
        for_backward = operands + operands[: len(cores)] + operands[len(cores) :][self.kept]
        sizes = [size for operand in for_backward for size in operand]
        self._plan = array.array("q", [members, work > _WORTH_THREADS, *sizes])
        self._address = self._plan.buffer_info()[0]
        self._forward_call = struct.Struct(f"P2d{len(operands)}P").pack
        self._backward_call = struct.Struct(f"P2d{len(for_backward)}P").pack
        symbol = f"{kernel.name}{{}}_{_DTYPES[tensors[0].dtype]}"
        self._forward = getattr(kernel.library.kernels, symbol.format(""))
        self._backward: Any = getattr(kernel.library.kernels, symbol.format("_backward"), None)

    def forward(self, tensors: Sequence[Tensor], scalars: Sequence[float]) -> Any:
        held = self._contiguous(tensors)
        results = list(itertools.starmap(_empty_strided, self.outputs))
        data = map(Tensor.data_ptr, held + results)
        if self._forward(self._forward_call(self._address, *(*scalars, 0, 0)[:2], *data)):
            raise MemoryError(_NO_SCRATCH)
        return unwrapped(results)

    def backward(
        self,
        tensors: Sequence[Tensor],
        upstream: Sequence[Tensor | None],
        scalars: Sequence[float],
        needed: Sequence[bool],
    ) -> list[Tensor | None]:
        """The inputs' gradients. `tensors` are the inputs, followed by the outputs to be kept."""
        tensors, kept = tensors[: len(self.inputs)], tensors[len(self.inputs) :]
        upstream = [None if each is None else each.contiguous() for each in upstream]
        found = [
            _empty_strided(*layout) if need else None
            for layout, need in zip(self.inputs, needed, strict=False)
        ]
        held = self._contiguous(tensors)
        operands = [*held, *upstream, *found, *map(Tensor.contiguous, kept)]
        data = [0 if each is None else each.data_ptr() for each in operands]
        if self._backward(self._backward_call(self._address, *(*scalars, 0, 0)[:2], *data)):
            raise MemoryError(_NO_SCRATCH)
        return [
            each if each is None or each.shape == tensor.shape else each.sum_to_size(tensor.shape)
            for each, tensor in zip(found, tensors, strict=True)
        ]

    def _contiguous(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The inputs as the kernel reads them. Hold the list until it returns: some are copies."""
        if self._expansions:
            tensors = [t.expand(self._expansions.get(i, t.shape)) for i, t in enumerate(tensors)]
        return list(map(Tensor.contiguous, tensors))


def _layout(shape: Shape, dtype: torch.dtype) -> tuple[Shape, Shape, torch.dtype]:
    return shape, tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape))), dtype


def unwrapped(results: list[Tensor]) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
