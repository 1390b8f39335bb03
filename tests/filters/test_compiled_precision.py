"""TF32 within a graph of `torch.compile`, emulated by rounding what enters a float32 product."""

import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch.testing import assert_close

import torchipf as ipf

PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv")


def ten_bits(x):
    narrow = torch.is_tensor(x) and x.dtype == torch.float32
    return (x.view(torch.int32) & -(2**13)).view(torch.float32) if narrow else x


class Card(torch.fx.Interpreter):
    def call_function(self, target, args, kwargs):
        is_product = target.__name__.partition(".")[0] in PRODUCTS
        if is_product and torch.get_float32_matmul_precision() != "highest":
            args = map(ten_bits, args)
        return target(*args, **kwargs)


def test_a_compiled_step_keeps_its_digits_while_tf32_is_on():
    F, layer = torch.tensor([[1.0, 0.1], [0.0, 0.9]]), torch.nn.Linear(2, 2)
    prior = ipf.Gaussian([1000.25, 0.3], [1.0, 1.0])
    filter = ipf.EKFBank(
        ipf.StateSpaceModel(lambda x: x @ F.T, layer, [0.1, 0.1], [1.0, 1.0], prior)
    )
    state, y = filter.initial_state(2), layer(prior.mean).detach() + torch.rand(2, 2)
    backend = aot_autograd(fw_compiler=lambda graph, _: make_boxed_func(Card(graph).run))
    torch.compiler.reset()
    with torch.no_grad():
        _, expected = filter.step(state, y)
        torch.set_float32_matmul_precision("high")
        try:
            _, estimate = torch.compile(filter.step, fullgraph=True, backend=backend)(state, y)
            rounded = torch.compile(lambda x: x @ F.T, backend=backend)(state.mean)
        finally:
            torch.set_float32_matmul_precision("highest")
    assert (rounded - state.mean @ F.T).abs().max() > 0.2
    assert_close(estimate.mean, expected.mean, rtol=0, atol=1e-3)
    assert_close(estimate.variance, expected.variance)
