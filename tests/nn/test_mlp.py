import pytest
import torch
from torch.nn.functional import silu

import torchipf as ipf
from torchipf.nn import MLP


def test_is_the_scaled_network_of_state_and_inputs():
    network = MLP(2, 3, [4], inputs={"u": 1}, input_scale=5.0, output_scale=7.0)
    x, u = torch.randn(6, 2), torch.randn(6, 1)
    W1, b1, W2, b2 = network.parameters()
    expected = 7 * (silu(torch.cat([x, u], -1) / 5 @ W1.T + b1) @ W2.T + b2)
    torch.testing.assert_close(network(x, u=u), expected)


def test_can_start_at_zero_and_ignore_the_state():
    u = torch.randn(6, 1)
    assert not MLP(2, 2, start_at_zero=True)(torch.randn(6, 2)).any()
    network = MLP(0, 2, inputs={"u": 1})
    assert torch.equal(network(torch.randn(6, 3), u=u), network(torch.randn(6, 5), u=u))


def test_a_model_knows_its_input_names():
    observation = MLP(1, 1, inputs={"u": 2})
    model = ipf.StateSpaceModel(torch.sin, observation, [1.0], [1.0], ipf.Gaussian([0.0], [1.0]))
    y, u = torch.randn(2, 3, 1), torch.randn(2, 3, 2)
    with pytest.raises(ValueError, match="observation takes 'u'"):
        ipf.UKFBank(model)(y)
    with pytest.raises(ValueError, match="'v', which no part"):
        ipf.UKFBank(model)(y, {"u": u, "v": u})
    with pytest.raises(ValueError, match=r"inputs\['u'\] has 1 components, but the MLP takes 2"):
        ipf.UKFBank(model)(y, {"u": y})


def test_learns_an_observation_function_through_the_filter():
    def model(observation):
        prior = ipf.Gaussian([0.0], [0.01])
        return ipf.StateSpaceModel(lambda x, u: 0.5 * x + u, observation, [0.01], [0.01], prior)

    inputs = {"u": torch.randn(64, 4, 1)}
    x, y = ipf.simulate(model(torch.tanh), 4, 64, inputs=inputs)
    network = MLP(1, 1, [16])
    bank, optimiser = ipf.UKFBank(model(network)), torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(120):
        optimiser.zero_grad()
        (-bank(y, inputs).log_likelihood.mean()).backward()
        optimiser.step()
    assert (network(x) - x.tanh()).square().mean().sqrt() < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state_size": 0}, "state_size is 0"),
        ({"hidden": 32}, r"as in \[32\]"),
        ({"hidden": [0]}, "a width in hidden"),
        ({"input_scale": 0}, "input_scale is 0"),
    ],
)
def test_bad_sizes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MLP(**{"state_size": 2, "output_size": 2} | arguments)
