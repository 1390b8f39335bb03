"""The default particle filter draws where the model is nonlinear, and nowhere else."""

import math

import pytest
import torch
from torch.distributions import Poisson
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree
from tests.filters.every import column
from tests.textbook import Linear, scalar, with_gaps
from torchipf.filters.implicit import lattice, nonlinearity


def default(model, count, **options):
    return ipf.ImplicitParticleFilter(ipf.UKFBank(model), count, **options)


def on_a_grid(grid, prior, transition, likelihood, y):
    """The exact filter's means (batch, time), from unnormalised densities."""
    belief, means = prior.expand(len(y), -1), []
    for row in range(y.shape[1]):
        moves = transition(row)
        belief = belief @ (moves / moves.sum(1, keepdim=True)) * likelihood(y[:, row])
        belief = belief / belief.sum(1, keepdim=True)
        means.append(belief @ grid)
    return torch.stack(means, 1)


def bell(offset, variance):
    return (-offset.square() / (2 * variance)).exp() / variance**0.5


def rms(x):
    return x.square().mean().sqrt().item()


def test_on_a_linear_model_it_is_its_bank(both_paths):
    model, y = Linear.random(3, 2, 2).model(), with_gaps(2, 20, 2)
    alone, together = ipf.UKFBank(model)(y), default(model, 10)(y)
    for name in ("mean", "variance", "log_likelihood"):
        assert_close(getattr(together, name), getattr(alone, name), rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore:y is so large")
def test_rounding_is_no_nonlinearity_for_a_constant_in_float32():
    prior = ipf.Gaussian([1000.0], [1e-6])
    model = ipf.StateSpaceModel(lambda x: x * 3 / 3, lambda x: x, [0.0], [1e-6], prior)
    y = 1000 + 1e-3 * torch.randn(4, 100, 1)
    members = default(model, 10, fuse=False)(y).state.members
    assert (members.mean == members.mean[:, :1]).all()


@pytest.mark.slow
def test_a_parameter_in_the_state_keeps_honest_intervals():
    model = ipf.StateSpaceModel(
        lambda x: torch.cat([x[:, :1] * x[:, 1:], x[:, 1:]], -1),
        lambda x: x[:, :1],
        [1.0, 0.0],
        [1.0],
        ipf.Gaussian([0.0, 0.3], [1.0, 0.03]),
    )
    x, y = ipf.simulate(model, 3000, 200)
    with torch.no_grad():
        result = default(model, 10, fuse=True)(y)
    errors = (result.mean - x)[:, 1000:, 1]
    assert 0.85 < (errors.abs() < 1.645 * result.variance[:, 1000:, 1].sqrt()).float().mean() < 0.95
    assert rms(errors) < 0.05


def test_linear_states_in_any_axes_cost_the_growth_model_nothing():
    axes = torch.linalg.qr(torch.randn(4, 4))[0]
    growth = ipf.systems.growth()

    def dynamics(x, t):
        z = x @ axes.T
        return torch.cat([growth.dynamics(z[:, :1], t), 0.9 * z[:, 1:]], -1) @ axes

    def observation(x):
        z = x @ axes.T
        return torch.cat([z[:, :1].square() / 20, z[:, 1:]], -1)

    noise = axes.T @ torch.tensor([10.0, 1, 1, 1]).diag() @ axes
    prior = ipf.Gaussian([0.0] * 4, [5.0] * 4)
    model = ipf.StateSpaceModel(dynamics, observation, noise, [1.0] * 4, prior)
    t = torch.arange(1.0, 31).view(1, -1, 1).expand(32, -1, -1)
    x, y = ipf.simulate(model, 30, 32, inputs={"t": t})
    with torch.no_grad():
        found = default(model, 100, fuse=False)(y, {"t": t}).mean @ axes[0]

    grid = torch.linspace(-40, 40, 401, dtype=torch.float64)
    exact = on_a_grid(
        grid,
        bell(grid, 5),
        lambda row: bell(grid - growth.dynamics(grid[:, None], t[0, row]), 10),
        lambda seen: bell(seen[:, :1] - grid.square() / 20, 1),
        y,
    )
    assert rms(found - x @ axes[0]) < 1.1 * rms(exact - x @ axes[0])


def test_it_finds_a_state_that_shows_only_in_the_noise():
    model = scalar(
        dynamics=lambda x: 0.95 * x,
        observation=lambda x: 0 * x,
        process_noise=[0.09],
        observation_noise=lambda x: x.exp().unsqueeze(-1),
    )
    y = ipf.simulate(model, 200, 4).observations
    grid = torch.linspace(-6, 6, 301, dtype=y.dtype)
    moves = bell(grid - 0.95 * grid[:, None], 0.09)
    exact = on_a_grid(grid, bell(grid, 1), lambda _: moves, lambda y: bell(y, grid.exp()), y)
    assert rms(default(model, 100, fuse=False)(y).mean[..., 0] - exact) < 0.1


def test_it_finds_a_state_that_shows_only_in_a_correlation():
    def noise(x):
        return torch.eye(2) + 0.95 * x.tanh().unsqueeze(-1) * (1 - torch.eye(2))

    model = scalar(observation=lambda x: 0 * x.expand(-1, 2), observation_noise=noise)
    y = torch.full((1, 1, 2), 2.0, dtype=torch.float64)
    grid = torch.linspace(-8, 8, 801, dtype=torch.float64)
    distribution = torch.distributions.MultivariateNormal(0 * y[0, 0], noise(grid[:, None]))
    exact = (distribution.log_prob(y[0]) - grid.square() / 4).softmax(0) @ grid
    assert default(model, 1000)(y).mean.item() == pytest.approx(exact.item(), abs=0.05)


def test_process_noise_that_grows_with_the_state_adds_its_mean():
    model = scalar(process_noise=lambda x: 0.1 + 0.2 * x.square().unsqueeze(-1))
    y = torch.full((800, 5, 1), torch.nan, dtype=torch.float64)  # The tails are heavy.
    variance = default(model, 100, fuse=False)(y).variance
    expected = [1.5 * 1.2**row - 0.5 for row in range(1, 6)]  # P ← P + 0.1 + 0.2 P
    assert variance.mean(0).flatten().tolist() == pytest.approx(expected, rel=0.1)


def test_a_rate_that_probes_take_below_zero_does_no_harm():
    model = scalar(
        observation=lambda x: 0 * x,
        process_noise=[0.01],
        observation_noise=lambda x: Poisson(x, validate_args=False),
        prior=ipf.Gaussian([3.0], [1.0]),
    )
    result = default(model, 100)(column(5.0, 6.0))
    assert 3 < result.mean[0, 0].item() < result.mean[0, 1].item() < 5.5


def test_a_nonlinearity_is_found_without_a_derivative():
    model = scalar(
        observation=lambda x: torch.from_numpy(abs(x.detach().numpy() - 0.5)),
        observation_noise=[0.1],
    )
    grid = torch.linspace(-8, 8, 1601, dtype=torch.float64)
    density = bell(grid, 2) * bell((grid - 0.5).abs() - 2, 0.1)
    exact = (density @ grid / density.sum()).item()
    assert default(model, 1000)(column(2.0)).mean.item() == pytest.approx(exact, abs=0.05)


def test_a_missing_observation_is_no_reason_to_draw():
    members = default(scalar(observation=torch.square), 100)(column(math.nan)).state.members
    assert members.mean.eq(0).all()
    assert members.variance.flatten().tolist() == pytest.approx([2] * 100)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_the_likelihood_of_a_bent_model_is_right_on_average(resampling):
    model = scalar(dynamics=lambda x: 2 * x.sin(), observation=torch.square)
    y = column(3.0, 0.5, 4.0)
    grid = torch.linspace(-9, 9, 601, dtype=torch.float64)
    step = (grid[1] - grid[0]) / math.tau**0.5
    belief = bell(grid, 1) * step
    for seen in y.flatten():
        belief = belief @ (bell(grid - 2 * grid[:, None].sin(), 1) * step)
        belief = belief * bell(seen - grid.square(), 1) / math.tau**0.5
    filter = default(model, 200, resampling=resampling, resample_threshold=1, fuse=False)
    ratios = filter(y.expand(100, -1, -1)).log_likelihood.sum(1).exp() / belief.sum()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(100) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation",
    [lambda x: x.floor(), lambda x: torch.where(x > 0, x, 0), lambda x: x * x.detach()],
    ids=["flat steps", "straight pieces", "a hidden square"],
)
def test_the_compiled_loop_takes_no_curve_for_a_line(observation):
    gain = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    model = scalar(dynamics=lambda x: gain * x, observation=observation)
    y = column(1.0, math.nan, 2.0, 0.0)
    assert_routes_agree(
        lambda fuse, generator: default(model, 20, fuse=fuse)(y, generator=generator), [gain]
    )


def test_the_leading_directions_are_orthonormal_and_leave_the_rest():
    axes = torch.linalg.qr(torch.randn(6, 6, dtype=torch.float64))[0]
    values = torch.tensor([1e4, 1e2, 1, 0, 0, 0], dtype=torch.float64)
    directions, squares, rest = nonlinearity.leading(axes.T @ values.diag() @ axes, 2)
    assert_close(directions @ directions.T, torch.eye(2, dtype=torch.float64))
    assert_close((directions @ axes[:2].T).abs().diag().tolist(), [1.0, 1.0], atol=1e-3, rtol=0)
    assert [*squares.tolist(), rest.item()] == pytest.approx([1e4, 1e2, 1], rel=0.01)


def test_lattice_points_are_standard_normal_and_more_even_than_chance():
    points = lattice.normal(100, 3, torch.zeros(4000, dtype=torch.float64), None)
    one = points[:, 7]
    assert_close(one.T.cov(), torch.eye(3, dtype=torch.float64), atol=0.08, rtol=0)
    assert (one > 1.645).double().mean().item() == pytest.approx(0.05, abs=0.008)
    assert points.mean(1).std() < 0.5 / math.sqrt(100)
