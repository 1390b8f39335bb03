"""What `fit` returns."""

import math
from dataclasses import dataclass
from itertools import combinations

_STRONG, _MOST_PAIRS = 0.9, 5


@dataclass(frozen=True, repr=False)
class FitResult:
    """Fitted values, and how far to trust them. It prints as a table.

    Attributes:
        values: by name. Noise is given as variances, and a parameter `log_x` as x.
        standard_errors: in the same units, from the Hessian of the log-likelihood. They are
            infinite for the `undetermined` and NaN for the `vanished`.
        correlations: of the estimates, as `correlations[first][second]`.
        log_likelihood: the sum over all scored rows.
        converged: whether the search ended at a maximum.
        undetermined: the names that can change, alone or together, at no cost in likelihood.
        vanished: the names of variances, and of other positive values, that went to zero.
        warnings: sentences on whatever should lessen trust in the result.
        evaluations: how often the filter ran.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    log_likelihood: float
    converged: bool
    undetermined: list[str]
    vanished: list[str]
    warnings: list[str]
    evaluations: int

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}}  {'value':>12}  {'standard error':>14}"]
        for name, value in self.values.items():
            lines.append(
                f"{name:<{width}}  {self._digits(name, value):>12}  {self._error(name):>14}"
            )
        outcome = "converged" if self.converged else "NOT converged"
        lines += [
            "",
            f"log-likelihood {self.log_likelihood:.2f}, {outcome} after {self.evaluations} runs",
            *self._strong_correlations(),
            *(f"warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def _digits(self, name: str, value: float) -> str:
        """At least four digits, and as many as the standard error makes meaningful."""
        error = self.standard_errors[name]
        known = math.log10(abs(value) / error) if value and 0 < error < math.inf else 0
        return f"{value:.{min(max(math.ceil(known) + 1, 4), 10)}g}"

    def _error(self, name: str) -> str:
        if name in self.vanished or name in self.undetermined:
            return "at zero" if name in self.vanished else "undetermined"
        return f"{self.standard_errors[name]:.3g}"

    def _strong_correlations(self) -> list[str]:
        pairs = [(self.correlations[a][b], a, b) for a, b in combinations(self.values, 2)]
        strong = sorted(
            (pair for pair in pairs if abs(pair[0]) > _STRONG), key=lambda p: -abs(p[0])
        )
        return [f"correlation {r:+.3f} of {a} and {b}" for r, a, b in strong[:_MOST_PAIRS]]
