"""Refusing what would otherwise be silently wrong, and explaining what has failed. Internal.

A call goes through three entry points: `arguments` for what the caller gave, `check_model` or its
kin before the loop, and `check_result` after it. A check may raise or warn, and never changes what
a step computes.
"""

from torchipf.checks.failures import check_result, check_simulation, check_step_result
from torchipf.checks.model import check_first_step, check_model, check_simulated_model

__all__ = [
    "check_first_step",
    "check_model",
    "check_result",
    "check_simulated_model",
    "check_simulation",
    "check_step_result",
]
