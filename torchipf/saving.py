"""The file format of a state, and how `torch.load` comes to allow it.

A file names `torchipf.saving.restore` and no class, so that name must stay, and the classes are
free to move. The command line imports this module, which therefore imports no torch.
"""

import importlib
import sys
from typing import Any, Self

VERSION = 1

# Each kind in a file, with the module and the name of the class that it is today.
_KINDS = {
    "gaussian": ("torchipf.model.gaussian", "Gaussian"),
    "particles": ("torchipf.filters.particles", "Particles"),
    "ensemble": ("torchipf.filters.ensemble", "Ensemble"),
    "result": ("torchipf.results", "FilterResult"),
}


class Saved:
    """What is pickled as a version, a kind and named tensors. A user's subclass is left alone."""

    def parts(self) -> dict[str, Any]:
        """All that `from_parts` needs."""
        return dict(vars(self))

    @classmethod
    def from_parts(cls, parts: dict[str, Any]) -> Self:
        return cls(**parts)

    def __reduce_ex__(self, protocol: Any) -> Any:
        lineage = {(each.__module__, each.__name__) for each in type(self).__mro__}
        kind = next((kind for kind, home in _KINDS.items() if home in lineage), None)
        if kind is None or not type(self).__module__.startswith("torchipf."):
            return super().__reduce_ex__(protocol)
        return restore, (VERSION, kind, {name: _alone(x) for name, x in self.parts().items()})

    def __copy__(self) -> Self:
        """Unlike a pickle, a shallow copy stays in the graph."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def _alone(part: Any) -> Any:
    """A tensor without its graph, and without the rest of the memory of which it is a view."""
    import torch

    if isinstance(part, dict):
        return {name: _alone(value) for name, value in part.items()}
    if not isinstance(part, torch.Tensor) or (part.is_leaf and part.requires_grad):
        return part
    return part.detach().clone()


def restore(version: Any, *content: Any) -> Any:
    """What a file holds. Its arguments come from the file, and so choose only among `_KINDS`."""
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"this state was saved in format {version}, but this torchipf reads formats up to "
            f"{VERSION}. Upgrade torchipf"
        )
    try:
        kind, parts = content
        module, name = _KINDS[kind]
        return getattr(importlib.import_module(module), name).from_parts(parts)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"this file holds a damaged state of torchipf: {error!r}") from error


def allow_loading() -> None:
    """Put `restore` on the list of what `torch.load` may call: now, or when torch is imported."""
    if not _allowed():
        sys.meta_path.insert(0, _AwaitingTorch())


def _allowed() -> bool:
    add = getattr(sys.modules.get("torch.serialization"), "add_safe_globals", None)
    if add is not None:
        add([restore])
    return add is not None


class _AwaitingTorch:
    """Finds no module. It is only told of each import, and leaves once torch has its list."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name.startswith("torch.") and _allowed():
            # A new list, since the import under way is going through the old one.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
