"""Gauss and Newton's curvature, against Jacobians that autograd takes of whole runs."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree
from torchipf.checks.arguments import checked_series
from torchipf.fitting.free_run import FreeRun, free_run
from torchipf.fitting.information import information
from torchipf.fitting.likelihood import Likelihood, Record
from torchipf.fitting.progress import Progress
from torchipf.spaces import SO3


class Spring(nn.Module):
    def __init__(self, branches=False):
        super().__init__()
        self.layer, self.branches = nn.Linear(3, 2), branches

    def forward(self, x, u):
        if self.branches and x.abs().max() > 1e9:  # Which vmap cannot follow.
            return x
        return 0.5 * x + self.layer(torch.cat([x, u], -1)).tanh()


class Closure(nn.Module):
    """Its function holds the parameter itself, where `functional_call` cannot replace it."""

    def __init__(self):
        super().__init__()
        self.gain = gain = nn.Parameter(torch.tensor([0.7, -0.4]))
        self.function = lambda x, u: gain * x.sin() + u

    def forward(self, x, u):
        return self.function(x, u)


def spring(dynamics=None):
    prior = ipf.Gaussian([0.3, -0.2], [[0.5, 0.1], [0.1, 0.4]])
    noises = [0.1, 0.2], [[0.3, 0.2], [0.2, 0.4]]
    return ipf.StateSpaceModel(dynamics or Spring(), nn.Linear(2, 2), *noises, prior).double()


class Turn(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor([0.3, -0.2, 0.5]))

    def forward(self, x, u):
        return SO3().plus(x, self.rate * u)


def gyroscope():
    down = torch.tensor([0.0, 0.6, 0.8]).double()
    prior = ipf.Gaussian([1.0, 0, 0, 0], [0.1] * 3)
    parts = Turn(), lambda x: SO3().rotate(x, down.expand(len(x), 3))[:, :2], [0.1] * 3, [0.1] * 2
    return ipf.StateSpaceModel(*parts, prior, state_space=SO3()).double()


def record(batch=2, steps=6, lengths=(6, 4)):
    y, u = torch.randn(batch, steps, 2).double(), torch.randn(batch, steps, 1).double()
    y[0, 1, 0] = y[0, 3] = torch.nan
    lengths = torch.tensor(lengths)
    return Record(y, {"u": u}, lengths, None, torch.arange(steps) < lengths.unsqueeze(-1))


def rows_of(values, sources):
    rows = [
        torch.autograd.grad(v, sources, retain_graph=True, materialize_grads=True) for v in values
    ]
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


@pytest.mark.parametrize(
    "make", [spring, lambda: spring(Spring(branches=True)), lambda: spring(Closure()), gyroscope]
)
def test_that_of_a_free_run_is_exact(make):
    score = FreeRun(ipf.EKFBank(make(), fuse=False), data := record(), Progress(None))
    point = score.start()
    starts = score.starts(point.x).requires_grad_()
    errors, known = score.run(point.x, starts)[1], ~data.y.isnan() & data.scored.unsqueeze(-1)
    variance = errors.detach().where(known, torch.nan).square().nanmean((0, 1))
    J = rows_of((errors / variance.sqrt())[known], [*score.parameters, starts])
    count = len(score.is_logarithm)
    expected = J.T @ J + torch.diag(torch.arange(J.shape[1]) >= count)

    found = information(score, point, None)
    close = {"rtol": 1e-5, "atol": 1e-6}
    assert_close(found.shared, expected[:count, :count], **close)
    assert_close(found.mixed.flatten(0, 1), expected[count:, :count], **close)
    assert_close(torch.block_diag(*found.own), expected[count:, count:], **close)


class Driven(nn.Module):
    """Its parameters leave the gain as it is, so that holding the gain fixed is exact."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix, self.layer = torch.tensor(matrix).double(), nn.Linear(1, 2)

    def forward(self, x, u):
        return x @ self.matrix.T + self.layer(u)


def test_that_of_a_filter_is_the_fisher_information_of_its_innovations():
    f, h = Driven([[0.8, 0.3], [-0.2, 0.7]]), Driven([[1.0, 0.5], [0.9, 0.6]])
    noises = ipf.DiagonalNoise([0.5, 0.3]), ipf.FullNoise([[0.1, 0.05], [0.05, 0.2]])
    model = ipf.StateSpaceModel(f, h, *noises, ipf.Gaussian([0.0, 0.0], [1.0, 1.0])).double()
    score = Likelihood(ipf.EKFBank(model, fuse=False), data := record(), Progress(None), 0)

    expected = 0
    for y, u, length in zip(data.y, data.inputs["u"], data.lengths, strict=True):
        x, P = model.prior_mean, model.prior.covariance
        for y_t, u_t in zip(y[:length], u[:length], strict=True):
            x, P = f(x, u_t), f.matrix @ P @ f.matrix.T + noises[0].covariance
            if not (seen := ~y_t.isnan()).any():
                continue
            H, predicted = h.matrix[seen], h(x, u_t)[seen]
            S = H @ P @ H.T + noises[1].covariance[seen][:, seen]
            J, dS = rows_of(predicted, score.parameters), rows_of(S.flatten(), score.parameters)
            W = S.detach().inverse()
            expected = (
                expected + J.T @ W @ J + dS.T @ torch.kron(W.contiguous(), W.contiguous()) @ dS / 2
            )
            K = P @ H.T @ S.inverse()
            x, P = x + K @ (y_t[seen] - predicted), P - K @ H @ P
    assert_close(information(score, score.start(), None).shared, expected, rtol=1e-4, atol=1e-4)


def test_a_sample_stands_for_the_whole_record(monkeypatch):
    monkeypatch.setattr("torchipf.fitting.information._CHEAP", 0)
    data = record(40, 64, [64] * 40)
    score = Likelihood(ipf.EKFBank(spring(), fuse=False), data, Progress(None), 0)
    point = score.start()
    whole, part = (information(score, point, r).shared for r in (None, np.random.default_rng(0)))
    assert 0 < (part - whole).norm() < 0.2 * whole.norm()


def test_a_free_run_compiles_to_what_it_is_eagerly(loops):
    model = spring()
    series = checked_series([model], *record()[:3])
    x = torch.randn(2, 2).double().requires_grad_()
    assert_routes_agree(lambda fuse, _: free_run(model, x, series, fuse), [x, *model.parameters()])
    assert loops == [("the free run", None), ("the free run", "fuse is False")]


def test_pieces_of_a_long_run_start_where_the_whole_run_is(monkeypatch):
    monkeypatch.setattr("torchipf.fitting.free_run._SHORTEST_PIECE", 3)
    whole = FreeRun(ipf.EKFBank(spring(), fuse=False), record(2, 11, (11, 5)), Progress(None))
    pieces = whole.in_pieces()
    assert pieces.record.lengths.tolist() == [4, 4, 3, 4, 1, 0]
    joined = pieces.errors(pieces.x).reshape(2, 12, 2)[:, :11]
    assert_close(joined, whole.errors(whole.x), equal_nan=True)
