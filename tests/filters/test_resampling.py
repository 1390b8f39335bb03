import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import scalar
from torchipf.filters.bootstrap import as_points
from torchipf.filters.particles import Particles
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


# N·w is (0.6, 0, 2.3, 0.6, 1.5), so on a line from 0 to 5 the particles end at 0.6, 2.9, 3.5 and 5.
WEIGHTS = torch.tensor([0.12, 0.0, 0.46, 0.12, 0.3])
VARIANCES = {
    # Binomial: N w (1 − w).
    "multinomial": [0.528, 0, 1.242, 0.528, 1.05],
    # Binomial in the two draws that the whole parts leave, with the chances (0.3, 0, 0.15, ...).
    "residual": [0.42, 0, 0.255, 0.42, 0.375],
    # Σ p(1 − p) over the parts p of the unit intervals that a particle covers.
    "stratified": [0.24, 0, 0.24 + 0.09, 0.09 + 0.25, 0.25],
    # The floor or the ceiling of N·w: f(1 − f) for its fractional part f.
    "systematic": [0.24, 0, 0.21, 0.24, 0.25],
}


def assert_copies_are_those_of(scheme, ancestors):
    copies = torch.nn.functional.one_hot(ancestors, 5).sum(1).float()
    assert_close(copies.mean(0), 5 * WEIGHTS, atol=0.03, rtol=0)
    assert_close(copies.var(0), torch.tensor(VARIANCES[scheme]), atol=0, rtol=0.05)
    assert not copies[:, 1].any()
    if scheme in ("systematic", "residual"):
        assert (copies >= (5 * WEIGHTS).floor()).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_has_its_own_variance_about_the_same_mean(scheme):
    weights = WEIGHTS.expand(20_000, -1)
    draws = SCHEMES[scheme].draw(weights, None)
    assert_copies_are_those_of(scheme, SCHEMES[scheme].ancestors(weights, draws))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_filter_resamples_by_the_scheme_that_it_was_given(scheme, both_paths):
    filter = ipf.BootstrapParticleFilter(scalar(process_noise=[0.0]), 5, resampling=scheme)
    numbered = torch.arange(5.0).view(1, 5, 1).expand(20_000, -1, -1)
    state = Particles(as_points(numbered, 1), WEIGHTS.log().expand(20_000, -1))
    members = filter.forecast(state, 1).state.members
    assert_copies_are_those_of(scheme, members.mean[..., 0].round().long())
