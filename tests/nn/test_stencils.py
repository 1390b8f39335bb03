import pytest
import torch
from torch.nn.functional import conv1d, pad, silu

import torchipf as ipf
from torchipf.nn import RK4, ConvolutionField, QuadraticField


def randomised(field):
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return field.double()


def test_the_quadratic_field_holds_lorenz96():
    field, x = QuadraticField(), 4 * torch.randn(3, 9)
    assert not field(x).any()
    with torch.no_grad():
        field.constant.fill_(8)
        field.linear[2], field.quadratic[1, 3], field.quadratic[0, 1] = -1, 1, -1
    expected = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8
    torch.testing.assert_close(field(x), expected)


def test_each_product_has_one_coefficient():
    field = QuadraticField()
    field(torch.rand(7)).sum().backward()
    assert torch.equal(field.quadratic.grad != 0, torch.ones(5, 5).triu().bool())


def test_the_convolution_field_is_a_circular_convolution():
    field, x = randomised(ConvolutionField(2, [6])), torch.randn(3, 9).double()
    W1, b1, W2, b2 = field.parameters()
    hidden = silu(conv1d(pad(x[:, None], (2, 2), "circular"), W1[:, None], b1))
    torch.testing.assert_close(field(x), conv1d(hidden, W2[..., None], b2)[:, 0])


@pytest.mark.parametrize("kind", [QuadraticField, ConvolutionField])
@pytest.mark.parametrize("size", [3, 8])
def test_the_jacobian_is_autograds_even_where_the_stencil_overlaps_itself(kind, size):
    field, x = randomised(kind()), torch.randn(size).double()
    torch.testing.assert_close(field.jacobian(x), torch.autograd.functional.jacobian(field, x))


@pytest.mark.parametrize("kind", [QuadraticField, ConvolutionField])
def test_an_ekf_gets_the_same_gradients_with_and_without_the_jacobian(kind):
    field, y = randomised(kind()), torch.randn(2, 3, 6).double()

    def likelihood(field):
        model = ipf.systems.fully_observed(RK4(field, 0.1), 6).double()
        return ipf.EKFBank(model)(y).log_likelihood.sum()

    own, plain = likelihood(field), likelihood(lambda x: field(x))
    parameters = list(field.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(each, parameters) for each in (own, plain)))
    with torch.inference_mode():
        torch.testing.assert_close(likelihood(field), plain)
