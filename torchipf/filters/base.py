"""The one sequence driver. A filter supplies a pure step from one immutable state to the next."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchipf import compiler
from torchipf.checks.arguments import (
    Rows,
    batched_prior,
    check_y,
    checked_inputs,
    checked_rows,
    row,
    working_dtype,
)
from torchipf.checks.failures import report_lost
from torchipf.checks.shapes import check_shapes
from torchipf.compiler.policy import check_fuse
from torchipf.filters import routing, trial
from torchipf.filters.backward import Call, guard
from torchipf.filters.checkpointing import recomputed
from torchipf.model.disturbance import unvalidated
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, TensorGroup, check_count, select
from torchipf.results import Evidence, FilterResult, Summary
from torchipf.runtime.modes import full_precision, keep_freed_memory, readable
from torchipf.runtime.torch_export import is_exporting

State = TypeVar("State", bound=TensorGroup)
Fields = Sequence[Any]


class Filter(nn.Module, ABC, Generic[State]):
    """What every filter offers: the sequence call, `step`, `forecast` and `smooth`.

    Args:
        checkpoint_steps: if set, keep no activations but the state every so many rows, and
            compute them again in the backward pass.
        fuse: whether a sequence runs as one compiled loop. None does so where that pays, False
            never does, and True always does or raises with the reason. See `explain`.
    """

    model: StateSpaceModel
    needs_jacobians = False
    # Whether a step draws random numbers.
    is_random = True
    # The particles or ensemble members of each sequence.
    member_count = 1
    # Whether the step also takes the slope of h by autograd, where h brings its own Jacobian.
    needs_slopes = False
    unfusable: str | None = None
    fuse: bool | None = None
    # The seconds that torch would have needed for the calls so far, and the kinds last tried.
    spent = 0.0
    tried: tuple[int, ...] = ()

    def __init__(self, checkpoint_steps: int | None = None, fuse: bool | None = None) -> None:
        super().__init__()
        check_fuse(fuse)
        if checkpoint_steps is not None:
            check_count("checkpoint_steps", checkpoint_steps)
        self.checkpoint_steps, self.fuse = checkpoint_steps, fuse
        keep_freed_memory()

    @abstractmethod
    def start(self, prior: Gaussian, generator: Generators) -> State:
        """The state before the first row, from a prior of shape (batch, n)."""

    @abstractmethod
    def advance(
        self, state: State, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[State, Evidence]:
        """Predict, then update with y (batch, m). Reads nothing back from the device."""

    @abstractmethod
    def summarise(self, state: State, covariance: bool) -> Summary:
        """The estimate that a state stands for."""

    @abstractmethod
    def accept(self, state: Any) -> State:
        """A caller's `state=`, refused unless it is of this filter's kind."""

    def smooth_back(
        self, filtered: State, later: State, inputs: Inputs, generator: Generators
    ) -> State:
        """A row's smoothed state, from its filtered one and the next row's smoothed one."""
        raise NotImplementedError

    def check_smoothing(self, state: State) -> None:
        """Refuse, before any row is filtered, what `smooth_back` could not do."""
        if type(self).smooth_back is Filter.smooth_back:
            raise NotImplementedError(
                f"{type(self).__name__} has no smoother: use a bank or an ImplicitParticleFilter"
            )

    def passing_numbers(self, size: int) -> int:
        """The entries of the matrices that a member's step factors, and its state does not hold."""
        return 0

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        """Refuse a model that this filter cannot serve. Runs once a call, and may read x back."""

    def forward(
        self,
        y: Tensor,
        inputs: Inputs | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        prior: Gaussian | None = None,
        state: State | None = None,
        generator: Generators = None,
        return_covariance: bool = False,
    ) -> FilterResult:
        """Filter a batch of sequences. Each row predicts, then updates.

        Args:
            y: (batch, time, m). NaN marks one missing component.
            inputs: named (batch, time, k) tensors. A row's inputs lead into that row.
            lengths: (batch,). Past its length a sequence's state stands still.
            prior: (n,) or (batch, n), in place of the model's.
            state: an earlier result's `state`, to go on from there.
            generator: the source of random draws. With a list of one for each sequence, every
                sequence gets the draws of its solo run.
            return_covariance: also return the full covariances.
        """
        rows, state, route = self._prepare(y, inputs, lengths, prior, state, generator)
        result, _ = self._run(route, rows, state, generator, return_covariance)
        rows.warn_of_rounding(result)
        return self._guarded(result, rows, state, result.mean)

    def explain(self, y: Tensor, inputs: Inputs | None = None) -> str:
        """Which route the sequence call would take now, and why. It compiles nothing."""
        generator = torch.Generator()
        rows, state, route = self._prepare(y, inputs, None, None, None, generator, counted=False)
        route.foresee(self._filtering(rows, state, covariance=False, history=False))
        if route.reason is None:
            return "fused: all the rows run in one compiled loop"
        return f"torch: the rows run one by one, because {route.reason}"

    def initial_state(
        self, batch_size: int, prior: Gaussian | None = None, generator: Generators = None
    ) -> State:
        """The state one step before the first row."""
        check_count("batch_size", batch_size)
        with full_precision(self.model.prior_mean):
            state = self.start(batched_prior(self.model, prior, batch_size), generator)
        # Given a view of the prior as its example, an exported program would accept only views.
        return state.map(torch.clone)

    def step(
        self,
        state: State,
        y_t: Tensor,
        inputs: Inputs | None = None,
        generator: Generators = None,
        return_covariance: bool = False,
    ) -> tuple[State, FilterResult]:
        """Take one row, y_t (batch, m) with inputs (batch, k): the next state and its estimate.

        The first step of its kind tries the model, as a sequence call does. Later ones read
        nothing back from the device, so a fault in the values shows as NaN in the estimate.
        """
        check_y(self.model, "y_t", y_t, ("batch", "m"))
        state = self._checked_state(state, y_t)
        y_t = y_t.to(state.tensors()[0].dtype)
        now = Rows(y_t, checked_inputs(self.model, inputs, (y_t.shape[0],), y_t), None)
        first = not (torch.compiler.is_compiling() or trial.has_passed(self, state))
        # A distribution's check of its parameters would read values, which an export has not.
        with full_precision(y_t), unvalidated() if is_exporting() else nullcontext():
            if first:
                trial.try_shapes(self, state, y_t, now.inputs)
                trial.try_values(self, state, now.as_sequence(), inputs or {})
            with routing.for_a_step(self, y_t, state):
                following, fields = self._take(state, now, generator, return_covariance)
        following = following.bare()  # Of the same class as the state before.
        result = now.result(fields, following)
        if first:
            now.warn_of_rounding(result)
        if self.needs_jacobians and torch.is_grad_enabled() and readable(y_t):
            self._guarded(result, now.as_sequence(), state, result.mean.unsqueeze(1))
        return following, result

    def forecast(
        self,
        state: State,
        steps: int,
        inputs: Inputs | None = None,
        generator: Generators = None,
        return_covariance: bool = False,
    ) -> FilterResult:
        """Predict `steps` rows past a state, with uncertainty. Inputs are (batch, steps, k)."""
        check_count("steps", steps)
        x = self.accept(state).tensors()[0]
        checked = checked_inputs(self.model, inputs, (x.shape[0], steps), x)
        with full_precision(x):
            width = check_shapes(self.model.view, x, row(checked, 0))
        unseen = x.new_full((x.shape[0], steps, width), torch.nan)
        return self(unseen, inputs, None, None, state, generator, return_covariance)

    def smooth(
        self,
        y: Tensor,
        inputs: Inputs | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        prior: Gaussian | None = None,
        state: State | None = None,
        generator: Generators = None,
        return_covariance: bool = False,
    ) -> FilterResult:
        """As the sequence call, but `mean`, `variance` and `covariance` are given all the rows."""
        rows, state, route = self._prepare(y, inputs, lengths, prior, state, generator)
        if len(rows) > 1:
            self.check_smoothing(state)
        filtered, history = self._run(route, rows, state, generator, return_covariance, True)
        result = filtered
        if len(rows) > 1:
            scan = self._smoothing(rows, history, filtered.state, return_covariance)
            for name, value in route.run(scan, generator)[1]._asdict().items():
                if value is not None:  # The last row has no later one to learn from.
                    whole = torch.cat([value, getattr(filtered, name)[:, -1:]], 1)
                    result = replace(result, **{name: whole})
        rows.warn_of_rounding(result)
        return self._guarded(result, rows, state, filtered.mean)

    def _prepare(
        self,
        y: Tensor,
        inputs: Inputs | None,
        lengths: Any,
        prior: Gaussian | None,
        state: State | None,
        generator: Generators,
        counted: bool = True,
    ) -> tuple[Rows, State, compiler.Route]:
        check_y(self.model, "y", y, ("batch", "time", "m"))
        if state is not None and prior is not None:
            raise ValueError("prior and state were both given, but a run starts from only one")
        with full_precision(y):
            if state is None:
                prior = batched_prior(self.model, prior, y.shape[0])
                state = self.start(prior.to(working_dtype(y, prior.mean)), generator)
            state = self._checked_state(state, y)
            x = state.tensors()[0]
            rows = checked_rows(self.model, y.to(x.dtype), inputs, lengths)
            route = routing.choose(self, rows, state, counted)
            trial.before_sequence(self, route, state, rows, inputs or {})
        return rows, state, route

    def _checked_state(self, state: Any, y: Tensor) -> State:
        state = self.accept(state)
        x = state.tensors()[0]
        if (x.shape[0], x.shape[-1]) != (y.shape[0], self.model.state_size):
            raise ValueError(
                f"state holds {x.shape[0]} sequences of {x.shape[-1]} components, but expected "
                f"{y.shape[0]} of {self.model.state_size}"
            )
        return state.to(y.device, working_dtype(x, y, self.model.prior_mean))

    def _guarded(
        self, result: FilterResult, rows: Rows, start: State, means: Tensor
    ) -> FilterResult:
        """The result, whose backward pass now speaks up where a second derivative fails it."""
        if self.needs_jacobians and torch.is_grad_enabled() and readable(means):
            flaw = trial.flaw(self, start)
            guard(self.model, result, Call(rows, start, means.detach()), flaw)
        return result

    def _take(
        self,
        state: State,
        now: Rows,
        generator: Generators,
        covariance: bool,
        spare: State | None = None,
    ) -> tuple[State, Fields]:
        """One row: the next state, and the row's share of the result."""
        moving = state
        if now.active is not None and spare is not None:
            # The step that padding throws away could make NaN, which would reach the gradient.
            moving = state.map(partial(select, now.active), spare)
        following, evidence = self.advance(moving, now.y, now.inputs, generator)
        if now.active is not None:
            following = following.map(partial(select, now.active), state)
        return following, (*self.summarise(following, covariance), *evidence)

    def _filtering(
        self, rows: Rows, state: State, covariance: bool, history: bool
    ) -> compiler.Scan:
        def step(state: State, now: Any, generator: Generators) -> tuple[State, Any]:
            *row, spare = now
            state, fields = self._take(state, Rows(*row), generator, covariance, spare)
            state = state.bare()
            return state, (fields, state if history else None)

        def in_every_row(part: Tensor) -> Tensor:
            return part.detach().contiguous().unsqueeze(1).expand(-1, len(rows), *part.shape[1:])

        spare = None if rows.active is None else state.map(in_every_row)
        name = "the filter", routing.options_of(self), covariance, history
        return compiler.Scan(name, step, state, (rows.y, rows.inputs, rows.active, spare))

    def _smoothing(
        self, rows: Rows, history: State, last: State, covariance: bool
    ) -> compiler.Scan:
        def step(later: State, now: Any, generator: Generators) -> tuple[State, Summary]:
            filtered, inputs, active = now
            later = self.smooth_back(filtered, later, inputs, generator)
            if active is not None:
                later = later.map(partial(select, active), filtered)
            return later, self.summarise(later, covariance)._replace(ess=None)

        name, following = ("the smoother", routing.options_of(self), covariance), rows[1:]
        earlier = history.map(lambda part: part[:, :-1]), following.inputs, following.active
        return compiler.Scan(name, step, last, earlier, backwards=True)

    def _run(
        self,
        route: compiler.Route,
        rows: Rows,
        state: State,
        generator: Generators,
        covariance: bool,
        history: bool = False,
    ) -> tuple[FilterResult, State]:
        """The result, and with `history` the state after every row, as (batch, time, ...)."""
        scan = self._filtering(rows, state, covariance, history)
        if self.checkpoint_steps is not None and torch.is_grad_enabled():
            last, (fields, states) = scan.in_pieces(
                self.checkpoint_steps,
                lambda piece: recomputed(partial(route.run, piece), generator, rows.y),
            )
        else:
            last, (fields, states) = route.run(scan, generator)
        result = rows.result(fields, last)
        if readable(rows.y):
            start = partial(self.summarise, state, False)
            report_lost(type(self).__name__, self.model, result, rows, start, self.needs_jacobians)
        return result, states
