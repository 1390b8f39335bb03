"""The loops that fill one array, with the elementwise nodes that only it needs inlined."""

from collections.abc import Callable, Iterator, Set
from typing import Any

import numpy as np

from torchipf.compiler.codegen.statements import Place, Writer, nested, operation
from torchipf.compiler.ir.elementary import shortcut
from torchipf.compiler.ir.graph import Graph, Node
from torchipf.compiler.ir.ids import NODE_SHIFT, Ids, boxes, entries_of, nodes_of, strides_of

# An expression: an array of ids, or an operation's name followed by its operands.
Tree = Any

_COSTLY = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid", "sqrt", "norm", "div"}
_NEUTRAL = {"add": "(T)0", "max": "-INF"}
_MOST_LOOPS, _WRITTEN_OUT = 32, 6


def strided_approximation(graph: Graph, inlined: Set[int], ids: Ids) -> Ids | None:
    """A strided array that equals an irregular one in most places, as all but a diagonal."""
    if ids.size <= 16 or boxes([ids], 8):
        return None
    steps = [_commonest(np.diff(ids, axis=axis)) for axis in range(ids.ndim)]
    ramp = np.tensordot(steps, np.indices(ids.shape), 1)
    strided = ramp + _commonest(ids - ramp)
    if (strided == ids).mean() < 0.6 or len(nodes_of(strided)) > 1:
        return None
    node = _node(graph, strided)
    return strided if node.index not in inlined and entries_of(strided).max() < node.size else None


def pieces(graph: Graph, inlined: Set[int], places: Ids, tree: Tree) -> Iterator[tuple[Ids, Tree]]:
    """Cut the work until each leaf lies in one stored node, in strides where that is cheap."""

    def expanded(leaf: Ids) -> Tree:
        node = _node(graph, leaf)
        if node.index not in inlined:
            return leaf
        return (node.data, *[arg.ravel()[entries_of(leaf)] for arg in node.args])

    leaves = list(_leaves(tree))
    cuts: Any = boxes([places, *leaves], _MOST_LOOPS)
    if cuts is None:
        mixed = next((leaf for leaf in leaves if len(nodes_of(leaf)) > 1), None)
        cuts = [...] if mixed is None else [mixed >> NODE_SHIFT == n for n in nodes_of(mixed)]
    if len(cuts) > 1:
        for cut in cuts:
            part = _mapped(tree, lambda leaf, cut=cut: leaf[cut])
            yield from pieces(graph, inlined, places[cut], part)
    elif any(_node(graph, leaf).index in inlined for leaf in leaves):
        yield from pieces(graph, inlined, places, _mapped(tree, expanded))
    else:
        yield places, _simplified(graph, tree)


def _node(graph: Graph, leaf: Ids) -> Node:
    return graph.node_of(int(leaf.flat[0]))


def _simplified(graph: Graph, tree: Tree) -> Tree:
    if not isinstance(tree, tuple):
        return tree
    op, *operands = tree[0], *[_simplified(graph, operand) for operand in tree[1:]]
    nodes = [None if isinstance(each, tuple) else _node(graph, each) for each in operands]
    values = [node.data if node and node.kind == "constant" else None for node in nodes]
    found = shortcut(op, values) if values.count(None) < len(values) else None
    if isinstance(found, float):
        return np.full(next(_leaves(tree)).shape, graph.constant(found))
    return (op, *operands) if found is None else operands[found]


def _commonest(array: Ids) -> int:
    values, counts = np.unique(array, return_counts=True)
    return int(values[counts.argmax()]) if array.size else 0


def _leaves(tree: Tree) -> Iterator[Ids]:
    if isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _leaves(operand)
    else:
        yield tree


def _mapped(tree: Tree, function: Callable[..., Tree]) -> Tree:
    if isinstance(tree, tuple):
        return (tree[0], *[_mapped(operand, function) for operand in tree[1:]])
    return function(tree)


def _work(tree: Tree) -> int:
    if not isinstance(tree, tuple):
        return 0
    return (12 if tree[0] in _COSTLY else 1) + sum(map(_work, tree[1:]))


class Nest:
    """One nest of loops: to[places] = tree, or with `op` "add" or "max", in the lanes of a `mask`.

    Where the lanes hold neither sequences nor a loop's iterations, it vectorises one of its axes.
    """

    def __init__(
        self, writer: Writer, to: Place, op: str, places: Ids, tree: Tree, mask: str
    ) -> None:
        self.writer, self.to, self.op, self.mask = writer, to, op, mask
        self.places, self.tree = places, tree
        self.vector_axis: int | None = None

    def write(self, written: Any) -> None:
        """`written` marks the entries of the target that already hold their values."""
        if self.places.size <= (_WRITTEN_OUT if _work(self.tree) == 0 else 1):
            for place in np.ndindex(self.places.shape):
                value = self._value(
                    self.tree, lambda leaf, at=place: self.writer.read(int(leaf[at]), self.to.wide)
                )
                self.emit([], self._update(self.to.at(int(self.places[place])), value))
            return
        self.arrange()
        shape, steps, heads = self.places.shape, strides_of(self.places), self._heads()
        target, value = self.to.at(self._index(self.places)), self._value(self.tree, self._leaf)
        left = f"{shape[-1]} - j{len(shape) - 1}"
        if self.op != "set" and steps and steps[-1] == 0:
            if self.vector_axis is None:
                body = self._reduced(heads.pop(), value, self.to.kind, self._update(target, "sum"))
            else:
                value = f"(lanes_below({left}) ? {value} : splat({_NEUTRAL[self.op]}))"
                finish = self._update(target, f"across_{self.op}(sum)")
                body = self._reduced(heads.pop(), value, "V", finish)
        elif self.vector_axis is not None and steps:
            self.writer.longest_stride = max(self.writer.longest_stride, abs(steps[-1]))
            count = "W" if self._may_overrun(written) else left

            def stored(value: str) -> str:
                if self.op != "set":
                    value = operation(self.op, [f"load<{steps[-1]}>(&{target})", value])
                return f"store<{steps[-1]}>(&{target}, {value}, {count});"

            body = [stored(value)]
            if self.op != "set" and 0 in steps:
                body = self._reduced(heads.pop(steps.index(0)), value, "V", stored("sum"))
        else:
            body = [self._update(target, value)]
        self.emit(heads, *body)

    def emit(self, heads: list[str], *body: str) -> None:
        self.writer.write(nested(heads, *body))

    def _heads(self) -> list[str]:
        cheap_axis = self.places.ndim - 1 if self.to.wide and _work(self.tree) < 12 else None
        return [
            self.writer.loop_head(
                f"j{axis}",
                n,
                "cheap" if axis == cheap_axis else "expression",
                axis == self.vector_axis,
            )
            for axis, n in enumerate(self.places.shape)
        ]

    def _reduced(self, head: str, value: str, kind: str, finish: str) -> list[str]:
        """A reduction whose running value stays in a register."""
        start = f"splat({_NEUTRAL[self.op]})" if kind == "V" else _NEUTRAL[self.op]
        added = operation(self.op, ["sum", value])
        return [f"{kind} sum = {start};", f"{head} {{ sum = {added}; }}", finish]

    def _may_overrun(self, written: Any) -> bool:
        """Whether the innermost loop can store its last vector whole. A partial store stalls it."""
        excess = -self.places.shape[-1] % self.writer.graph.lanes
        if excess == 0 or self.op != "set":
            return excess == 0
        beyond = self.places[..., -1:] + np.arange(1, excess + 1)
        in_order = (np.diff(self.places.ravel()) > 0).all() and (np.diff(self.places) == 1).all()
        return bool(in_order and not written[beyond].any())

    def _update(self, target: str, value: str) -> str:
        value = f"({self.mask} ? {value} : V{{}})" if self.mask else value
        return f"{target} = {value if self.op == 'set' else operation(self.op, [target, value])};"

    def reshape(self, function: Callable[[Ids], Ids]) -> None:
        self.places, self.tree = function(self.places), _mapped(self.tree, function)

    def _steps(self) -> list[tuple[int, ...] | None]:
        return [strides_of(self.places), *[strides_of(entries_of(x)) for x in _leaves(self.tree)]]

    def arrange(self) -> None:
        """Put the shortest strides innermost, join axes that continue, and vectorise one."""
        self.reshape(np.squeeze)
        if None in self._steps():
            self.reshape(np.ravel)
            return
        weight = np.abs(np.array(self._steps())).sum(0)
        self.reshape(lambda array: array.transpose(np.argsort(-weight, kind="stable")))
        steps, shape = np.array(self._steps()), self.places.shape
        joined = [shape[0]]
        for axis in range(1, len(shape)):
            if (steps[:, axis - 1] == steps[:, axis] * shape[axis]).all():
                joined[-1] *= shape[axis]
            else:
                joined.append(shape[axis])
        self.reshape(lambda array: array.reshape(joined))

        lanes, steps, work = self.writer.graph.lanes, np.array(self._steps()), _work(self.tree)
        if self.to.wide or lanes == 1:
            return
        costs = [
            (
                -(-length // lanes)
                * (work + 2 + sum(1 if step in (0, 1) else 1.5 * lanes for step in along))
                + 8 * (along[0] == 0)
            )
            / length
            for length, along in zip(joined, steps.T, strict=True)
        ]
        if min(costs) < work + len(steps):
            self.reshape(lambda array: np.moveaxis(array, int(np.argmin(costs)), -1))
            self.vector_axis = len(joined) - 1

    def _index(self, entries: Ids) -> str:
        steps = strides_of(entries)
        if steps is None:
            return f"{self.writer.index_table(entries.tolist())}[j0]"
        terms = [f"{step} * j{axis}" for axis, step in enumerate(steps) if step]
        return " + ".join([str(entries.flat[0]), *terms])

    def _leaf(self, leaf: Ids) -> str:
        first, wide = int(leaf.flat[0]), self.to.wide or self.vector_axis is not None
        node = self.writer.graph.node_of(first)
        if node.index not in self.writer.places:
            return self.writer.read(first, wide)
        place, entries = self.writer.operand(node), entries_of(leaf)
        text = place.at(self._index(entries))
        if self.vector_axis is not None and (step := (strides_of(entries) or (0,))[-1]):
            self.writer.longest_stride = max(self.writer.longest_stride, abs(step))
            return f"load<{step}>(&{text})"
        return text if place.wide == wide else f"splat({text})"

    def _value(self, tree: Tree, leaf: Callable[..., str]) -> str:
        if isinstance(tree, tuple):
            long = self.places.size > 32 and self.writer.graph.lanes > 1
            op = "exp_inline" if tree[0] == "exp" and long else tree[0]
            return operation(op, [self._value(operand, leaf) for operand in tree[1:]])
        return leaf(tree)
