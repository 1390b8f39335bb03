"""The loop over time that every filter shares. A filter supplies the step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchipf import checks
from torchipf.checks import arguments
from torchipf.checks.arguments import Series
from torchipf.checks.probe import check_shapes, first_states
from torchipf.compiler import Route, Scan, policy
from torchipf.compiler.scan import Generators
from torchipf.compiler.trace.capture import HOOKS
from torchipf.model.gaussian import Gaussian
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_count, select
from torchipf.results import Evidence, FilterResult, Summary, fields_of
from torchipf.runtime import trees
from torchipf.runtime.internals import unvalidated
from torchipf.runtime.modes import keep_freed_memory, readable
from torchipf.runtime.precision import full_precision
from torchipf.runtime.torch_export import is_exporting
from torchipf.runtime.trees import TensorGroup

State = TypeVar("State", bound=TensorGroup)
# What `summarise` or `advance` returns when it adds fields to the result.
Fields = Mapping[str, Any]


class Filter(nn.Module, ABC, Generic[State]):
    """What every filter offers: the sequence call, `step`, `forecast` and `smooth`.

    A subclass supplies a pure step from one immutable state to the next: `start`, `advance`,
    `summarise` and `accept`.

    Args:
        checkpoint_steps: if set, keep no activations but the state every so many time steps, and
            compute them again in the backward pass.
        fuse: whether a sequence runs as one compiled loop. None does so where that pays, False
            never does, and True always does or raises with the reason. See `explain`.
    """

    # The model that gives the prior, and the sizes of the state and of y. There may be others.
    model: StateSpaceModel

    # What a filter declares of itself.
    is_random = True  # Its step draws random numbers.
    member_count = 1  # The particles or ensemble members of each sequence.
    has_kalman_steps = False  # It has a bank's `predict` and `update`, for any leading dimensions.
    can_export = False  # Its state is one Gaussian, which the exported C can hold.
    needs_jacobians = False  # It linearises its model by Jacobians.
    needs_slopes = False  # It takes the slope of h by autograd, even if h brings a Jacobian.
    eager_because: str | None = None  # Why it is never worth compiling.

    fuse: bool | None = None
    spent = 0.0  # The seconds that eager torch would have needed for the calls so far.
    # What no step reads, so that a change of it needs no other compiled loop.
    outside_step = (
        *("fuse", "spent", "checkpoint_steps", *HOOKS),
        *("forward", "step", "smooth", "forecast", "start", "accept", "check_model"),
    )

    def __init__(self, checkpoint_steps: int | None = None, fuse: bool | None = None) -> None:
        super().__init__()
        policy.check_fuse(fuse)
        if checkpoint_steps is not None:
            check_count("checkpoint_steps", checkpoint_steps)
        self.checkpoint_steps, self.fuse = checkpoint_steps, fuse
        keep_freed_memory()

    # What a filter supplies

    @abstractmethod
    def start(self, prior: Gaussian, generator: Generators) -> State:
        """The state before the first time step, from a prior of shape (batch, n)."""

    @abstractmethod
    def advance(
        self, state: State, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[State, Evidence | Fields]:
        """Predict, then update with y (batch, m). Reads nothing back from the device."""

    @abstractmethod
    def summarise(self, state: State, covariance: bool) -> Summary | Fields:
        """The estimate that a state stands for."""

    @abstractmethod
    def accept(self, state: Any) -> State:
        """A caller's `state=`, refused unless it is of this filter's kind."""

    def smooth_back(
        self, filtered: State, later: State, inputs: Inputs, generator: Generators
    ) -> State:
        """The smoothed state at t, from the filtered one at t and the smoothed one at t + 1."""
        raise NotImplementedError

    def check_smoothing(self, state: State) -> None:
        """Refuse, before anything is filtered, what `smooth_back` could not do."""
        if type(self).smooth_back is Filter.smooth_back:
            raise NotImplementedError(
                f"{type(self).__name__} has no smoother: use a bank or an ImplicitParticleFilter"
            )

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        """Refuse a model that this filter cannot serve. Runs once a call, and may read x back."""

    def passing_numbers(self, size: int) -> int:
        """The entries of the matrices that a member's step factors, and its state does not hold."""
        return 0

    def models(self) -> dict[StateSpaceModel, bool]:
        """`model` and any others among the submodules, and whether each needs Jacobians."""
        found = {self.model: False}
        pending: list[tuple[nn.Module, bool]] = [(self, False)]
        for module, jacobians in pending:
            if isinstance(module, StateSpaceModel):
                found[module] = found.get(module, False) or jacobians
            else:
                jacobians = jacobians or (isinstance(module, Filter) and module.needs_jacobians)
                pending += [(child, jacobians) for child in module.children()]
        found[self.model] |= self.needs_jacobians
        return found

    def takes_jacobians(self) -> bool:
        return any(self.models().values())

    # What a user calls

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
        """Filter a batch of sequences. Each time step predicts, then updates.

        Args:
            y: (batch, time, m). NaN marks one missing component.
            inputs: named (batch, time, k) tensors. `inputs[:, t]` drives the transition from t − 1
                to t, and the observation at t.
            lengths: (batch,). Past its length a sequence's state stands still.
            prior: (n,) or (batch, n), in place of the model's.
            state: an earlier result's `state`, to go on from there.
            generator: the source of random draws. With a list of one for each sequence, every
                sequence gets the draws of its solo run.
            return_covariance: also return the full covariances.
        """
        series, start, route = self._prepare(y, inputs, lengths, prior, state, generator)
        scan = self._filtering(series, start, return_covariance, history=False)
        last, (fields, _) = self._loop(route, scan)(generator)
        result = series.result(fields, last)
        checks.check_result(self, start, series, result, result)
        return result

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
        """As the sequence call, but `mean`, `variance` and `covariance` are given all of y."""
        series, start, route = self._prepare(y, inputs, lengths, prior, state, generator)
        if len(series) > 1:
            self.check_smoothing(start)
        scan = self._filtering(series, start, return_covariance, history=True)
        last, (fields, history) = self._loop(route, scan)(generator)
        result = filtered = series.result(fields, last)
        if len(series) > 1:
            scan = self._smoothing(series, history, last, return_covariance)
            for name, value in route.run(scan, generator)[1].items():
                # The last time step has no later one to learn from.
                fields[name] = torch.cat([value, fields[name][:, -1:]], 1)
            result = series.result(fields, last)
        checks.check_result(self, start, series, filtered, result)
        return result

    def forecast(
        self,
        state: State,
        steps: int,
        inputs: Inputs | None = None,
        generator: Generators = None,
        return_covariance: bool = False,
    ) -> FilterResult:
        """Predict so many `steps` past a state, with uncertainty. Inputs are (batch, steps, k)."""
        check_count("steps", steps)
        x = self.accept(state).tensors()[0]
        checked = arguments.checked_inputs([*self.models()], inputs, (x.shape[0], steps), x)
        with full_precision(x):
            width = check_shapes(self.model.view, x, arguments.at_time(checked, 0))
        unseen = x.new_full((x.shape[0], steps, width), torch.nan)
        return self(unseen, inputs, None, None, state, generator, return_covariance)

    def explain(self, y: Tensor, inputs: Inputs | None = None) -> str:
        """Whether the sequence call would be compiled now, and if not, why. It compiles nothing."""
        series, start, route = self._prepare(y, inputs, None, None, None, torch.Generator(), False)
        if reason := route.explain(self._filtering(series, start, covariance=False, history=False)):
            return f"torch: the time steps run eagerly, because {reason}"
        return "fused: all the time steps run in one compiled loop"

    def initial_state(
        self, batch_size: int, prior: Gaussian | None = None, generator: Generators = None
    ) -> State:
        """The state before the first time step."""
        check_count("batch_size", batch_size)
        with full_precision(self.model.prior_mean):
            state = self.start(arguments.batched_prior(self.model, prior, batch_size), generator)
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
        """One time step, y_t (batch, m) with inputs (batch, k): the next state and its estimate.

        The first step of its kind checks the model, as a sequence call does. Later ones read
        nothing back from the device, so a fault in the values shows as NaN in the estimate.
        """
        arguments.check_y(self.model, "y_t", y_t, ("batch", "m"))
        state = arguments.checked_state(self.model, self.accept(state), y_t)
        y_t, models = y_t.to(state.tensors()[0].dtype), [*self.models()]
        now = Series(y_t, arguments.checked_inputs(models, inputs, (y_t.shape[0],), y_t), None)
        # A distribution's check of its parameters would read values, which an export has not.
        with full_precision(y_t), unvalidated() if is_exporting() else nullcontext():
            _analyse([model for model in models if not model.view.is_analysed], state, now.inputs)
            is_first = checks.check_first_step(self, state, now, inputs or {})
            with policy.for_a_step(self, state, y_t):
                following, evidence = self.advance(state, y_t, now.inputs, generator)
                fields = fields_of(self.summarise(following, return_covariance))
        result = now.result(fields | fields_of(evidence), trees.normalised(following))
        checks.check_step_result(self, state, now, result, is_first)
        return result.state, result

    # The loop

    def with_history(
        self, y: Tensor, inputs: Inputs, state: State, generator: Generators
    ) -> tuple[FilterResult, State]:
        """For training: the sequence call, and the state after each step as (batch, time, ...)."""
        series, start, route = self._prepare(y, inputs, None, None, state, generator)
        scan = self._filtering(series, start, covariance=False, history=True)
        last, (fields, history) = self._loop(route, scan)(generator)
        result = series.result(fields, last)
        checks.check_result(self, start, series, result, result)
        return result, history

    def _prepare(
        self,
        y: Tensor,
        inputs: Inputs | None,
        lengths: Any,
        prior: Gaussian | None,
        state: State | None,
        generator: Generators,
        counted: bool = True,
    ) -> tuple[Series, State, Route]:
        """The checked data, the state to start from, and whether the loop is compiled."""
        arguments.check_y(self.model, "y", y, ("batch", "time", "m"))
        if state is not None and prior is not None:
            raise ValueError("prior and state were both given, but a run starts from only one")
        with full_precision(y):
            if state is None:
                prior = arguments.batched_prior(self.model, prior, y.shape[0])
                state = self.start(prior.to(arguments.working_dtype(y, prior.mean)), generator)
            state, models = (
                arguments.checked_state(self.model, self.accept(state), y),
                [*self.models()],
            )
            series = arguments.checked_series(
                models, y.to(state.tensors()[0].dtype), inputs, lengths
            )
            first = series[0].inputs
            _analyse(models, state, first)
            route = policy.for_a_sequence(self, state, series.y, first, counted)
            checks.check_model(self, state, series, inputs or {}, route.capture)
        return series, state, route

    def _loop(self, route: Route, scan: Scan) -> Callable[[Generators], tuple[Any, Any]]:
        if self.checkpoint_steps is not None and torch.is_grad_enabled():
            return partial(scan.checkpointed, self.checkpoint_steps, route.run)
        return partial(route.run, scan)

    def _filtering(self, series: Series, start: State, covariance: bool, history: bool) -> Scan:
        """Its outputs are the result's fields, and with `history` the state after each step."""

        def step(state: State, now: Any, generator: Generators) -> tuple[State, Any]:
            y, inputs, active, spare = now
            # A step that padding throws away could make NaN, which would reach the gradient.
            moving = state if active is None else state.map(partial(select, active), spare)
            following, evidence = self.advance(moving, y, inputs, generator)
            following = following.held_like(state)
            if active is not None:
                following = following.map(partial(select, active), state)
            fields = fields_of(self.summarise(following, covariance)) | fields_of(evidence)
            return following, (fields, following if history else None)

        def at_every_time(part: Tensor) -> Tensor:
            return part.detach().contiguous().unsqueeze(1).expand(-1, len(series), *part.shape[1:])

        spare = None if series.active is None else start.map(at_every_time)
        data = series.y, series.inputs, series.active, spare
        return Scan(("the filter", covariance, history), step, start, data)

    def _smoothing(self, series: Series, history: State, last: State, covariance: bool) -> Scan:
        def step(later: State, now: Any, generator: Generators) -> tuple[State, Fields]:
            filtered, inputs, active = now
            later = self.smooth_back(filtered, later, inputs, generator).held_like(later)
            if active is not None:
                later = later.map(partial(select, active), filtered)
            fields = fields_of(self.summarise(later, covariance))
            return later, {name: x for name, x in fields.items() if x is not None and name != "ess"}

        following = series[1:]
        data = history.map(lambda part: part[:, :-1]), following.inputs, following.active
        return Scan(("the smoother", covariance), step, last, data, backwards=True)


def _analyse(models: Sequence[StateSpaceModel], state: TensorGroup, inputs: Inputs) -> None:
    """Where torch is not tracing, let each model find how its noises depend on the state."""
    for model in models:
        if readable(x := state.tensors()[0]):
            model.view.analyse(model.start_like(first_states(x)), inputs)
