"""Named inputs for modules that learn their names at construction.

A model hands each part the inputs that its signature names. Such a module takes `**inputs`, and
states the names in its `__signature__`.
"""

from collections.abc import Iterable
from inspect import Parameter, Signature

from torchipf.model.functions import Part


def signature(required: Iterable[str], parts: Iterable[Part] = ()) -> Signature:
    """The signature that names the `required` inputs, and all that the parts take."""
    parts = list(parts)
    needed = [*required, *(name for part in parts for name in part.required)]
    parameters = [Parameter("_x", Parameter.POSITIONAL_ONLY)]
    for name in dict.fromkeys([*needed, *(name for part in parts for name in part.named)]):
        default = Parameter.empty if name in needed else None
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
    if any(part.takes_all for part in parts):
        parameters.append(Parameter("_others", Parameter.VAR_KEYWORD))
    return Signature(parameters)
