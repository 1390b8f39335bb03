"""Running one piece of work compiled and eagerly."""

import torch
from torch.testing import assert_close


def tensors_of(result):
    fields = result if isinstance(result, tuple) else vars(result).values()
    return [field for field in fields if torch.is_tensor(field)]


def assert_routes_agree(work, leaves, tolerance=1e-8):
    """`work(fuse, generator)` gives the same results and gradients, and uses as many draws."""

    def outcome(fuse):
        generator = torch.Generator().manual_seed(0)
        results = tensors_of(work(fuse, generator))
        score = sum(
            (x.nan_to_num() * torch.arange(x.numel()).cos().view(x.shape)).sum() for x in results
        )
        gradients = torch.autograd.grad(score, leaves, materialize_grads=True) if leaves else ()
        assert all(gradient.isfinite().all() for gradient in gradients)
        return results, gradients, generator.get_state()

    compiled, plain = outcome(True), outcome(False)
    assert_close(compiled[0], plain[0], rtol=tolerance, atol=tolerance, equal_nan=True)
    for actual, expected in zip(compiled[1], plain[1], strict=True):
        scale = 1 + expected.abs().max().item()
        assert_close(actual, expected, rtol=tolerance, atol=tolerance * scale)
    assert torch.equal(compiled[2], plain[2])
