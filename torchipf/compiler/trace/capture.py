"""All that a step depends on in one call: the key of its compiled loop, and the arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from torch import Tensor, nn

from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.trace.reach import Reach
from torchipf.compiler.trace.recording import Call, Recording

SIDE_EFFECT = "has a side effect: it changes a Python object, or keeps a tensor"

# A step must be searched whole. For the side effects of a model's function, a glance will do.
_MOST_OBJECTS, _GLANCE = 20_000, (500, 64)


@dataclass(frozen=True)
class Capture:
    """What the `owner`'s step can `reach`, and a recording of each of the `calls` to its models."""

    owner: nn.Module
    reach: Reach
    calls: list[Call]
    recordings: list[Recording]

    @staticmethod
    def of(owner: nn.Module, x: Tensor, inputs: Mapping[str, Tensor], jacobians: bool) -> "Capture":
        """From one state (1, n) and its inputs (1, k). Raises NotCompilable."""
        reach, calls = Reach(owner, _MOST_OBJECTS), list[Call]()
        if not reach.is_complete:
            raise NotCompilable(f"the step can reach more than {_MOST_OBJECTS:,} Python objects")
        several = len(reach.models) > 1
        paths = {id(module): path for path, module in owner.named_modules()} if several else {}
        for model in reach.models:
            prefix = f"{paths[id(model)]}." if id(model) in paths else ""
            own = model.recorded_calls(x, inputs, jacobians or reach.has_user_code)
            calls += [call._replace(name=prefix + call.name) for call in own]
        return Capture(owner, reach, calls, [_recorded(call) for call in calls])

    @cached_property
    def key(self) -> object:
        """Two captures have the same key if the same compiled loop serves both."""
        return _token((*self.reach.values, *[recording.key for recording in self.recordings]))

    @property
    def numbers(self) -> list[float]:
        return [number for recording in self.recordings for number in recording.numbers]

    def again(self, shift: float = 0) -> "Capture":
        """With fresh recordings, whose arguments are moved by `shift`."""
        return replace(self, recordings=[call.recorded(shift) for call in self.calls])

    def has_changed(self) -> bool:
        """Whether anything that the step can reach has changed since."""
        then, now = self.reach, Reach(self.owner, _MOST_OBJECTS)
        return (now.values, [*map(id, now.tensors)]) != (then.values, [*map(id, then.tensors)])


@lru_cache(256)
def _token(key: Any) -> object:
    """A stand-in for a long key, which is then quick to compare."""
    return object()


def _recorded(call: Call) -> Recording:
    """A first call may fill a cache of its own. After that it must leave no trace."""
    try:
        if not call.args:
            return call.recorded()
        after = Reach(call.function, *_GLANCE)
        for _ in range(2):
            before, recording, after = after, call.recorded(), Reach(call.function, *_GLANCE)
            reachable = set(map(id, after.tensors))
            kept = any(id(recording.tensors[slot]) in reachable for slot in recording.varying)
            if before.values == after.values and not kept:
                return recording
    except Exception as error:  # Eager torch tells the user, if it is an error there.
        raise NotCompilable(f"{call.name} fails for a batch of one, with {error!r}") from None
    raise NotCompilable(f"{call.name} {SIDE_EFFECT}")
