"""Random models, filters and calls: the two routes give the same results and gradients."""

import pytest
import torch

import torchipf as ipf
from tests.compiler.random_models import Case
from tests.compiler.routes import assert_routes_agree

# Sizes on both sides of those that are written out, and batches that fill no vector, or several.
CASES = [
    ("ukf", "smooth", 2, 3, 1, torch.float64),
    ("ukf", "forward", 19, 5, 2, torch.float64),
    ("ekf", "smooth", 3, 1, 9, torch.float64),
    ("ekf", "forward", 18, 7, 35, torch.float32),
    ("robust", "forward", 2, 21, 6, torch.float64),
    ("default", "smooth", 1, 1, 2, torch.float64),
    ("default", "forward", 2, 2, 7, torch.float64),
    ("paper", "forward", 3, 2, 1, torch.float64),
    ("bootstrap", "forward", 2, 1, 6, torch.float64),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", range(len(CASES)), ids=lambda seed: "-".join(map(str, CASES[seed]))
)
def test_the_routes_agree(seed):
    name, method, *sizes, dtype = CASES[seed]
    case = Case(seed, *sizes, dtype)
    tolerance = 1e-7 if dtype == torch.float64 else 2e-3
    assert_routes_agree(case.work(name, method), case.leaves, tolerance)


def test_the_layer_carries_its_state_through_a_forecast():
    layer = ipf.nn.FilterLayer(2, 2).double()
    features = torch.randn(3, 6, 2, dtype=torch.float64, requires_grad=True)

    def work(fuse, _):
        layer.filter.fuse = fuse
        first, state = layer(features[:, :4])
        second, state = layer(features[:, 4:], state)
        return (
            first,
            second,
            layer.filter.forecast(state, 3, {"features": features[:, :3]}).variance,
        )

    assert_routes_agree(work, [features, *layer.parameters()])
