"""The one sequence driver. A filter supplies a pure step from one immutable state to the next."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchipf.filters.backward import Call, guard
from torchipf.filters.checkpointing import recomputed
from torchipf.filters.lost import report_lost
from torchipf.filters.rehearsal import rehearse
from torchipf.filters.results import Evidence, FilterResult, Summary
from torchipf.filters.rows import Rows, check_y, checked_rows
from torchipf.linalg.runtime import full_precision, keep_freed_memory, readable
from torchipf.model.arguments import batched_prior, checked_inputs, row, working_dtype
from torchipf.model.audit import Usage, audit_mean, audit_values
from torchipf.model.curvature import missing_curvature, noise_mean
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map, holding_constant_noise
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, TensorGroup, check_count, select
from torchipf.model.trial import Trial

State = TypeVar("State", bound=TensorGroup)
Fields = Sequence[Any]

# Rows whose outputs wait as small tensors before they are written to the result.
_SEGMENT = 64


class Filter(nn.Module, ABC, Generic[State]):
    """What every filter offers: the sequence call, `step`, `forecast` and `smooth`.

    Args:
        checkpoint_steps: if set, keep no activations but the state every so many rows, and
            compute them again in the backward pass.
    """

    model: StateSpaceModel
    _needs_jacobians = False

    def __init__(self, checkpoint_steps: int | None = None) -> None:
        super().__init__()
        if checkpoint_steps is not None:
            check_count("checkpoint_steps", checkpoint_steps)
        self.checkpoint_steps = checkpoint_steps
        keep_freed_memory()

    @abstractmethod
    def _start(self, prior: Gaussian, generator: Generators) -> State:
        """The state before the first row, from a prior of shape (batch, n)."""

    @abstractmethod
    def _advance(
        self, state: State, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[State, Evidence]:
        """Predict, then update with y (batch, m). Reads nothing back from the device."""

    @abstractmethod
    def _summarise(self, state: State, covariance: bool) -> Summary:
        """The estimate that a state stands for."""

    @abstractmethod
    def _accept(self, state: Any) -> State:
        """A caller's `state=`, refused unless it is of this filter's kind."""

    def _smooth_back(
        self, filtered: State, later: State, inputs: Inputs, generator: Generators
    ) -> State:
        """A row's smoothed state, from its filtered one and the next row's smoothed one."""
        raise NotImplementedError

    def _check_smoothing(self, state: State) -> None:
        """Refuse, before any row is filtered, what `_smooth_back` could not do."""
        if type(self)._smooth_back is Filter._smooth_back:
            raise NotImplementedError(
                f"{type(self).__name__} has no smoother: use a bank or an ImplicitParticleFilter"
            )

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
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
        rows, state = self._prepare(y, inputs, lengths, prior, state, generator)
        result = self._run(rows, state, generator, return_covariance)
        rows.warn_of_rounding(result)
        return self._guarded(result, rows, state, result.mean)

    def initial_state(
        self, batch_size: int, prior: Gaussian | None = None, generator: Generators = None
    ) -> State:
        """The state one step before the first row."""
        check_count("batch_size", batch_size)
        with full_precision(self.model.prior_mean):
            return self._start(batched_prior(self.model, prior, batch_size), generator)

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
        y_t = y_t.to(state._tensors()[0].dtype)
        now = Rows(y_t, checked_inputs(self.model, inputs, (y_t.shape[0],), y_t), None)
        first = not (torch.compiler.is_compiling() or self._kind(state) in self.model._audited)
        with full_precision(y_t):
            if first:
                self._audit(state, y_t, now.inputs)
                self._audit_values(state, now.as_sequence(), inputs or {})
            following, fields = self._take(state, now, generator, return_covariance)
        result = now.result(fields, following)
        if first:
            now.warn_of_rounding(result)
        if self._needs_jacobians and torch.is_grad_enabled() and readable(y_t):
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
        x = self._accept(state)._tensors()[0]
        checked = checked_inputs(self.model, inputs, (x.shape[0], steps), x)
        with full_precision(x):
            width = self.model._audit(x, row(checked, 0))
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
        rows, state = self._prepare(y, inputs, lengths, prior, state, generator)
        if len(rows) > 1:
            self._check_smoothing(state)
        history: list[State] = []
        filtered = self._run(rows, state, generator, return_covariance, history)
        later = history.pop()
        with full_precision(y):
            summaries = [self._summarise(later, return_covariance)]
            while history:
                following, now = rows[len(history)], history.pop()
                later = self._smooth_back(now, later, following.inputs, generator)
                if following.active is not None:
                    later = later._map(partial(select, following.active), now)
                summaries.append(self._summarise(later, return_covariance))
        mean, variance, covariance, _ = _stack(reversed(summaries))
        result = replace(filtered, mean=mean, variance=variance, covariance=covariance)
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
    ) -> tuple[Rows, State]:
        check_y(self.model, "y", y, ("batch", "time", "m"))
        if state is not None and prior is not None:
            raise ValueError("prior and state were both given, but a run starts from only one")
        with full_precision(y):
            if state is None:
                prior = batched_prior(self.model, prior, y.shape[0])
                state = self._start(prior.to(working_dtype(y, prior.mean)), generator)
            state = self._checked_state(state, y)
            x = state._tensors()[0]
            rows = checked_rows(self.model, y.to(x.dtype), inputs, lengths)
            if not torch.compiler.is_compiling():
                self._audit(state, rows.y[:, 0], rows[0].inputs)
            if readable(y):
                self.model._check_noise()
                self._check_model(x.detach(), rows[0].inputs, y.shape[-1])
            if not torch.compiler.is_compiling():
                self._audit_values(state, rows, inputs or {})
        return rows, state

    def _checked_state(self, state: Any, y: Tensor) -> State:
        state = self._accept(state)
        x = state._tensors()[0]
        if (x.shape[0], x.shape[-1]) != (y.shape[0], self.model.state_size):
            raise ValueError(
                f"state holds {x.shape[0]} sequences of {x.shape[-1]} components, but expected "
                f"{y.shape[0]} of {self.model.state_size}"
            )
        return state.to(y.device, working_dtype(x, y, self.model.prior_mean))

    def _audit(self, state: State, y: Tensor, inputs: Inputs) -> None:
        """The first half of the trial call: shapes, layers and detours around autograd."""
        if torch._C._are_functorch_transforms_active():
            return
        held = [*state._tensors(), y, *inputs.values(), *self.parameters(), *self.buffers()]
        gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
        self.model._audit(
            held[0], inputs, y.shape[-1], jacobians=self._needs_jacobians, gradients=gradients
        )

    def _audit_values(self, state: State, rows: Rows, given: Inputs) -> None:
        """The second half: what the parts make of these rows, called as this filter calls them."""
        if not readable(rows.y):
            return
        model, first = self.model, rows[0]
        with torch.no_grad():
            trial = Trial(state._tensors()[0], rows.inputs, given, first.y.shape[-1], rows.counted)
            for noise in (model._Q, model._R):
                audit_mean(noise, trial, jacobian=self._needs_jacobians)
        usage = rehearse(self, state, first.y, first.inputs)
        audit_values(trial, usage)
        twice = self._differentiated_twice(usage, trial.width) if torch.is_grad_enabled() else ()
        flaws = (missing_curvature(part, trial) for part in twice)
        model._audited[self._kind(state)] = next(filter(None, flaws), None)

    def _differentiated_twice(self, usage: Usage, width: int) -> Iterator[Map]:
        """The functions whose second derivatives the gradient of a call needs."""
        model = self.model
        for part, noise, size in (
            (model._f, model._Q, model.state_size),
            (model._h, model._R, width),
        ):
            if part in usage.linearised:
                yield part
                if noise in usage.linearised:
                    yield noise_mean(noise, size)

    def _kind(self, state: State) -> Hashable:
        """What a trial call's findings depend on, other than the model and the data."""
        x = state._tensors()[0]
        return type(self).__name__, self._needs_jacobians, x.shape, torch.is_grad_enabled()

    def _guarded(
        self, result: FilterResult, rows: Rows, start: State, means: Tensor
    ) -> FilterResult:
        """The result, whose backward pass now speaks up where a second derivative fails it."""
        if self._needs_jacobians and torch.is_grad_enabled() and readable(means):
            flaw = self.model._audited.get(self._kind(start))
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
            moving = state._map(partial(select, now.active), spare)
        following, evidence = self._advance(moving, now.y, now.inputs, generator)
        if now.active is not None:
            following = following._map(partial(select, now.active), state)
        return following, (*self._summarise(following, covariance), *evidence)

    def _run(
        self,
        rows: Rows,
        state: State,
        generator: Generators,
        covariance: bool,
        history: list[State] | None = None,
    ) -> FilterResult:
        def segment(state: State, rows: Rows, generator: Generators) -> tuple[list[State], Fields]:
            states, outputs = [], []
            with full_precision(rows.y), holding_constant_noise():
                for now in rows.one_by_one():
                    state, fields = self._take(state, now, generator, covariance, spare)
                    outputs.append(fields)
                    if history is not None:
                        states.append(state)
            return states or [state], _stack(outputs)

        start = partial(self._summarise, state, False)
        spare = state.detach() if torch.is_grad_enabled() else None
        length = self.checkpoint_steps or _SEGMENT
        checkpointed = self.checkpoint_steps is not None and torch.is_grad_enabled()
        fields: Fields = []
        for first in range(0, len(rows), length):
            span = slice(first, first + length)
            run = partial(segment, state, rows[span])
            states, pieces = recomputed(run, generator, rows.y) if checkpointed else run(generator)
            fields = fields or [_room_for(piece, len(rows)) for piece in pieces]
            for field, piece in zip(fields, pieces, strict=True):
                if piece is not None:
                    field[:, span] = piece
            if history is not None:
                history.extend(states)
            state = states[-1]
        result = rows.result(fields, state)
        if readable(rows.y):
            report_lost(type(self).__name__, self.model, result, rows, start, self._needs_jacobians)
        return result


def _stack(rows: Iterable[Fields]) -> Fields:
    columns = zip(*rows, strict=True)
    return [None if column[0] is None else torch.stack(column, 1) for column in columns]


def _room_for(piece: Tensor | None, steps: int) -> Tensor | None:
    return None if piece is None else piece.new_empty(piece.shape[0], steps, *piece.shape[2:])
