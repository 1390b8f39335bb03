"""Holding the compiled loop to eager torch."""

import torch
from torch.testing import assert_close


def assert_routes_agree(filter, y, inputs=None):
    """In the estimates, and in the gradient of any parameters."""
    found = []
    for filter.fuse in (True, False):
        result = filter(y, inputs, generator=torch.Generator().manual_seed(0))
        values = [result.mean, result.variance, result.log_likelihood]
        if result.mean.requires_grad:
            values += torch.autograd.grad(sum(map(torch.sum, values)), list(filter.parameters()))
        found.append(values)
    assert_close(*found, atol=1e-8, rtol=1e-7)
