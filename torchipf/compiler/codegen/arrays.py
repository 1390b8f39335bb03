"""Loops that fill one array, with the elementwise nodes that only it needs folded in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchipf.compiler.ir.elementary import shortcut
from torchipf.compiler.ir.graph import Graph, Node
from torchipf.compiler.ir.ids import NODE_SHIFT, Ids, boxes, entries_of, nodes_of, strides_of

# An array of ids, or an operation's name followed by its operands.
Tree = Any

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_COSTLY = {"exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "sigmoid", "sqrt", "norm", "div"}
_NEUTRAL = {"add": "(T)0", "max": "-INF"}
_MOST_LOOPS, _WRITTEN_OUT = 32, 6


@dataclass(frozen=True)
class Place:
    """An array in memory: `base[offset + i]`, of vectors if it is `wide`."""

    base: str
    offset: int
    wide: bool

    def at(self, index: int | str) -> str:
        place = self.offset + index if isinstance(index, int) else f"{self.offset} + {index}"
        return f"{self.base}[{place}]"

    @property
    def kind(self) -> str:
        return "V" if self.wide else "T"

    def pointer(self, index: int = 0) -> str:
        return f"{self.base} + {self.offset + index}"


def operation(op: str, operands: list[str]) -> str:
    if op in _INFIX:
        return f"({f' {_INFIX[op]} '.join(operands)})"
    return f"(-{operands[0]})" if op == "neg" else f"{op}_({', '.join(operands)})"


def loop_head(index: str, length: int, by_lanes: bool = False) -> str:
    return f"for (int {index} = 0; {index} < {length}; {index} += {'W' if by_lanes else 1})"


def literal(value: float) -> str:
    if math.isnan(value):
        return "NOT_A_NUMBER"
    return f"(T){value!r}".replace("inf", "INF")


class Arrays:
    """Writes statements to `lines`. `places` says where each stored node is."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.lines, self.tables = graph, list[str](), dict[str, str]()
        self.places: dict[int, Place] = {}
        self.folded: set[int] = set()
        self.longest_stride = 1

    def line(self, text: str) -> None:
        self.lines.append(text)

    def nest(self, to: Place, op: str, places: Ids, tree: Tree, only: str) -> "Nest":
        return Nest(self, to, op, places, tree, only)

    def read(self, id: int, wide: bool) -> str:
        node = self.graph.node_of(id)
        if node.shape is None:
            text = literal(node.data) if node.kind == "constant" else f"v{node.index}"
            return text if node.scope.wide == wide else f"splat({text})"
        place = self.places[node.index]
        text = place.at((id & 0xFFFFFFFF) >> 1)
        return text if place.wide == wide else f"splat({text})"

    def table(self, kind: str, entries: str) -> str:
        return self.tables.setdefault(f"{kind} @[] = {{{entries}}}", f"table{len(self.tables)}")

    def fill(
        self, to: Place, ids: Ids, op: str = "set", places: Ids | None = None, only: str = ""
    ) -> None:
        """to[places] = ids, or with `op`, "add" or "max", in the lanes that `only` selects.

        To set an array of numbers, there must be a vector's room after it.
        """
        ids = np.atleast_1d(ids)
        places = np.arange(ids.size) if places is None else places
        places = places.reshape(ids.shape)
        layers = [(places, ids)]
        if op == "set" and (ground := self._ground(ids)) is not None:
            layers = [(places, ground), (places[ids != ground], ids[ids != ground])]
        written = np.zeros(places.max(initial=0) + 1 + self.graph.lanes, bool)
        for layer in layers if ids.size else ():
            for where, tree in sorted(self._pieces(*layer), key=lambda piece: piece[0].flat[0]):
                self.nest(to, op, where, tree, only).write(written)
                written[where] = True

    def _ground(self, ids: Ids) -> Ids | None:
        """A strided array that equals a crooked one in most places, as all but a diagonal."""
        if ids.size <= 16 or boxes([ids], 8):
            return None
        steps = [_commonest(np.diff(ids, axis=axis)) for axis in range(ids.ndim)]
        ramp = np.tensordot(steps, np.indices(ids.shape), 1)
        ground = ramp + _commonest(ids - ramp)
        if (ground == ids).mean() < 0.6 or len(nodes_of(ground)) > 1:
            return None
        node = self._node(ground)
        return (
            ground
            if node.index not in self.folded and entries_of(ground).max() < node.size
            else None
        )

    def _pieces(self, places: Ids, tree: Tree) -> Iterator[tuple[Ids, Tree]]:
        """Cut the work until each leaf lies in one stored node, in strides where that is cheap."""
        leaves = list(_leaves(tree))
        cuts: Any = boxes([places, *leaves], _MOST_LOOPS)
        if cuts is None:
            mixed = next((leaf for leaf in leaves if len(nodes_of(leaf)) > 1), None)
            cuts = [...] if mixed is None else [mixed >> NODE_SHIFT == n for n in nodes_of(mixed)]
        if len(cuts) > 1:
            for cut in cuts:
                yield from self._pieces(places[cut], _mapped(tree, lambda leaf, cut=cut: leaf[cut]))
        elif any(self._node(leaf).index in self.folded for leaf in leaves):
            yield from self._pieces(places, _mapped(tree, self._unfolded))
        else:
            yield places, self._simplified(tree)

    def _node(self, leaf: Ids) -> Node:
        return self.graph.node_of(int(leaf.flat[0]))

    def _unfolded(self, leaf: Ids) -> Tree:
        node = self._node(leaf)
        if node.index not in self.folded:
            return leaf
        return (node.data, *[arg.ravel()[entries_of(leaf)] for arg in node.args])

    def _simplified(self, tree: Tree) -> Tree:
        if not isinstance(tree, tuple):
            return tree
        op, *operands = tree[0], *map(self._simplified, tree[1:])
        nodes = [None if isinstance(each, tuple) else self._node(each) for each in operands]
        values = [node.data if node and node.kind == "constant" else None for node in nodes]
        found = shortcut(op, values) if values.count(None) < len(values) else None
        if isinstance(found, float):
            return np.full(next(_leaves(tree)).shape, self.graph.constant(found))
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
    """One nest of loops. Outside the lanes of a loop or a batch, it takes them for one axis."""

    def __init__(
        self, arrays: Arrays, to: Place, op: str, places: Ids, tree: Tree, only: str
    ) -> None:
        self.arrays, self.to, self.op, self.only = arrays, to, op, only
        self.places, self.tree = places, tree
        self.lanes: int | None = None

    def write(self, written: Any) -> None:
        """`written` marks the entries of the target that already hold their values."""
        if self.places.size <= (_WRITTEN_OUT if _work(self.tree) == 0 else 1):
            for place in np.ndindex(self.places.shape):
                value = self._value(
                    self.tree, lambda leaf, at=place: self.arrays.read(int(leaf[at]), self.to.wide)
                )
                self.emit([], self._update(self.to.at(int(self.places[place])), value))
            return
        self.arrange()
        shape, steps = self.places.shape, strides_of(self.places)
        heads = [loop_head(f"j{axis}", n, axis == self.lanes) for axis, n in enumerate(shape)]
        if self.to.wide and shape[-1] >= 16 and _work(self.tree) < 12:
            heads[-1] = f"FOURFOLD {heads[-1]}"  # Counting would be half of the work.
        target, value = self.to.at(self._index(self.places)), self._value(self.tree, self._leaf)
        left = f"{shape[-1]} - j{len(shape) - 1}"
        if self.op != "set" and steps and steps[-1] == 0:
            if self.lanes is None:
                body = self._summed(heads.pop(), value, self.to.kind, self._update(target, "sum"))
            else:
                value = f"(lanes_below({left}) ? {value} : splat({_NEUTRAL[self.op]}))"
                finish = self._update(target, f"across_{self.op}(sum)")
                body = self._summed(heads.pop(), value, "V", finish)
        elif self.lanes is not None and steps:
            self.arrays.longest_stride = max(self.arrays.longest_stride, abs(steps[-1]))
            count = "W" if self._may_spill(written) else left

            def stored(value: str) -> str:
                if self.op != "set":
                    value = operation(self.op, [f"load<{steps[-1]}>(&{target})", value])
                return f"store<{steps[-1]}>(&{target}, {value}, {count});"

            body = stored(value)
            if self.op != "set" and 0 in steps:
                body = self._summed(heads.pop(steps.index(0)), value, "V", stored("sum"))
        else:
            body = self._update(target, value)
        self.emit(heads, body)

    def emit(self, heads: list[str], body: str) -> None:
        self.arrays.line(" ".join([*heads, body]))

    def _summed(self, head: str, value: str, kind: str, finish: str) -> str:
        """A reduction whose running value stays in a register."""
        start = f"splat({_NEUTRAL[self.op]})" if kind == "V" else _NEUTRAL[self.op]
        added = operation(self.op, ["sum", value])
        return f"{{ {kind} sum = {start}; {head} {{ sum = {added}; }} {finish} }}"

    def _may_spill(self, written: Any) -> bool:
        """Whether a row's last vector can be stored whole. Keeping part of it stalls the loop."""
        spill = -self.places.shape[-1] % self.arrays.graph.lanes
        if spill == 0 or self.op != "set":
            return spill == 0
        beyond = self.places[..., -1:] + np.arange(1, spill + 1)
        in_order = (np.diff(self.places.ravel()) > 0).all() and (np.diff(self.places) == 1).all()
        return bool(in_order and not written[beyond].any())

    def _update(self, target: str, value: str) -> str:
        value = f"({self.only} ? {value} : V{{}})" if self.only else value
        return f"{target} = {value if self.op == 'set' else operation(self.op, [target, value])};"

    def reshape(self, function: Callable[[Ids], Ids]) -> None:
        self.places, self.tree = function(self.places), _mapped(self.tree, function)

    def _steps(self) -> list[tuple[int, ...] | None]:
        return [strides_of(self.places), *[strides_of(entries_of(x)) for x in _leaves(self.tree)]]

    def arrange(self) -> None:
        """Put the shortest strides innermost, join axes that continue, and choose the lanes."""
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

        lanes, steps, work = self.arrays.graph.lanes, np.array(self._steps()), _work(self.tree)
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
            self.lanes = len(joined) - 1

    def _index(self, entries: Ids) -> str:
        steps = strides_of(entries)
        if steps is None:
            return f"{self.arrays.table('int', ','.join(map(str, entries.tolist())))}[j0]"
        terms = [f"{step} * j{axis}" for axis, step in enumerate(steps) if step]
        return " + ".join([str(entries.flat[0]), *terms])

    def _leaf(self, leaf: Ids) -> str:
        first, wide = int(leaf.flat[0]), self.to.wide or self.lanes is not None
        place = self.arrays.places.get(first >> NODE_SHIFT)
        if place is None:
            return self.arrays.read(first, wide)
        entries = entries_of(leaf)
        text = place.at(self._index(entries))
        if self.lanes is not None and (step := (strides_of(entries) or (0,))[-1]):
            self.arrays.longest_stride = max(self.arrays.longest_stride, abs(step))
            return f"load<{step}>(&{text})"
        return text if place.wide == wide else f"splat({text})"

    def _value(self, tree: Tree, leaf: Callable[..., str]) -> str:
        if isinstance(tree, tuple):
            long = self.places.size > 32 and self.arrays.graph.lanes > 1
            op = "exp_in_line" if tree[0] == "exp" and long else tree[0]
            return operation(op, [self._value(operand, leaf) for operand in tree[1:]])
        return leaf(tree)
