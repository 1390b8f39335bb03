"""The laws that every space obeys, and the groups against matrices."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from tests.spaces.examples import SPACES, Circle
from torchipf import spaces
from torchipf.spaces import SE2, SE3, SO3

EVERY = pytest.mark.parametrize("name", SPACES)
# On both sides of each change from a series to its formula, and near a half turn.
LENGTHS = torch.tensor([0, 1e-9, 1e-4, 0.06, 0.07, 0.12, 0.13, 1, 3, math.pi - 1e-6]).double()


def steps(freedom, count=20):
    directions = torch.randn(count, len(LENGTHS), freedom, dtype=torch.float64)
    return directions / directions.norm(dim=-1, keepdim=True) * LENGTHS.unsqueeze(-1)


def scattered(name):
    """A space, points in it, and a step from each."""
    space, start = SPACES[name]
    start = torch.tensor(start, dtype=torch.float64)
    freedom = len(space.minus(start, start))
    return space, space.plus(start, torch.randn_like(steps(freedom))), steps(freedom)


@EVERY
def test_minus_undoes_plus(name):
    space, x, delta = scattered(name)
    assert_close(space.minus(space.plus(x, delta), x), delta, atol=1e-12, rtol=0)


@EVERY
def test_plus_undoes_minus(name):
    space, x, _ = scattered(name)
    y = x.flip(0)
    reached = space.plus(y, space.minus(x, y))
    assert space.minus(reached, x).abs().max() < 1e-12
    assert_close(space.project(reached), reached)


@EVERY
def test_the_mean_is_where_the_steps_balance(name):
    space, x, delta = scattered(name)
    points = space.plus(x[:1], 0.1 * delta).transpose(0, 1)
    weights = torch.rand(points.shape[:2], dtype=torch.float64).softmax(-1)
    mean = space.mean(points, weights)
    balance = (weights.unsqueeze(-1) * space.minus(points, mean.unsqueeze(1))).sum(1)
    assert balance.abs().max() < 1e-8


@EVERY
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_derivatives_are_right_from_the_identity_to_a_half_turn(name, dtype):
    space, x, delta = scattered(name)
    x, delta = x.to(dtype), (delta * 0.999).to(dtype).requires_grad_()
    there_and_back = space.minus(space.plus(x, delta), x)
    (slope,) = torch.autograd.grad(there_and_back.square().sum() / 2, delta, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), delta)
    tolerance = {"atol": 0.03 if dtype == torch.float32 else 1e-8, "rtol": 0}
    assert_close(slope, delta, **tolerance)
    assert_close(curvature, torch.ones_like(delta), **tolerance)


def generator(group, twist):
    """The matrix whose exponential a twist stands for."""
    if group is SE2:
        x, y, turn = twist.unbind(-1)
        entries = [0 * x, -turn, x, turn, 0 * x, y, 0 * x, 0 * x, 0 * x]
        return torch.stack(entries, -1).unflatten(-1, (3, 3))
    axes = torch.eye(3, dtype=twist.dtype).expand(*twist.shape[:-1], 3, 3)
    skew = torch.linalg.cross(axes, twist[..., None, -3:].expand_as(axes))
    if group is SO3:
        return skew
    return torch.nn.functional.pad(torch.cat([skew, twist[..., :3, None]], -1), (0, 0, 0, 1))


@pytest.mark.parametrize(("group", "freedom", "axes"), [(SO3, 3, 3), (SE2, 3, 2), (SE3, 6, 3)])
def test_the_operations_are_those_of_matrices(group, freedom, axes):
    twist = steps(freedom)
    a, b, vector = group.exp(twist), group.exp(twist[0]), torch.randn(axes).double()
    A, B = group.matrix(a), group.matrix(b)
    assert_close(A, torch.linalg.matrix_exp(generator(group, twist)), atol=1e-9, rtol=0)
    assert_close(group.log(a), twist, atol=1e-12, rtol=0)
    assert_close(group.matrix(group.compose(a, b)), A @ B)
    assert_close(group.matrix(group.inverse(a)), A.inverse())
    assert_close(group.rotate(a, vector), A[..., :axes, :axes] @ vector)


def test_a_quaternion_is_scipys_and_its_sign_does_not_matter():
    turn = steps(3).flatten(0, 1)
    q = torch.from_numpy(Rotation.from_rotvec(turn.numpy()).as_quat(scalar_first=True))
    assert_close(SO3.exp(turn), q)
    assert_close(SO3.log(-q), turn)


def test_a_step_stops_at_a_limit():
    reached = spaces.Interval(0, 1).plus(torch.tensor([0.5]), torch.tensor([[-2.0], [0.25], [9.0]]))
    assert reached.flatten().tolist() == [0, 0.75, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: spaces.Interval(1, 0), "low < high"),
        (lambda: spaces.Interval(0, math.nan), "low < high"),
        (lambda: spaces.Real(0), "at least 1"),
        (lambda: spaces.Product(), "at least one"),
        (lambda: spaces.Product(SO3), r"must be SO3\(...\)"),
        (lambda: spaces.Product(3), r"plus\(x, delta\) and minus"),
        (lambda: spaces.Product(Circle(), Circle()), "attribute `size`"),
        (lambda: SO3.rotate(torch.zeros(3), torch.zeros(3)), r"a quaternion has shape \(..., 4\)"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
