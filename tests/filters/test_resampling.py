import pytest
import torch
from torch.testing import assert_close

from torchipf.filters.resampling import SCHEMES, invert


def test_an_offset_just_below_one_stays_in_range():
    offset = torch.nextafter(torch.tensor(1.0), torch.tensor(0.0))
    indices = invert(torch.full((1, 10), 0.1), (torch.arange(10.0)[None] + offset) / 10)
    assert indices.min() >= 0
    assert indices.max() == 9


@pytest.mark.parametrize("offset", [0.0, 1 - 2**-24])
def test_a_particle_without_weight_is_never_chosen(offset):
    levels = (torch.arange(3.0)[None] + offset) / 3
    assert invert(torch.tensor([[0.0, 1.0, 0.0]]), levels).tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_copies_are_proportional_to_weights(scheme):
    weights = torch.tensor([0.05, 0.0, 0.5, 0.15, 0.3])
    rows = weights.expand(20_000, -1)
    ancestors = SCHEMES[scheme].ancestors(rows, SCHEMES[scheme].draw(rows, None))
    copies = torch.nn.functional.one_hot(ancestors).sum(1)
    assert_close(copies.float().mean(0), 5 * weights, atol=0.03, rtol=0)
    assert not copies[:, 1].any()
    if scheme in ("systematic", "residual"):
        assert (copies >= (5 * weights).floor()).all()
