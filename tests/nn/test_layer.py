import copy
import pickle

import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.testing import assert_close

import torchipf as ipf
from torchipf.nn import FilterLayer


def particle_filter(model):
    return ipf.ImplicitParticleFilter(ipf.UKFBank(model), 8)


def perturbed(layer):
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    return layer


@pytest.fixture
def layer():
    return perturbed(FilterLayer(3, 4))


def test_with_given_parts_it_is_the_kalman_filter():
    parts = {"dynamics": torch.clone, "observation": torch.clone}
    layer = FilterLayer(
        1, 1, return_variance=True, process_noise=[1.0], observation_noise=[1.0], **parts
    )
    output, _ = layer(torch.ones(1, 2, 1))
    assert_close(output[0], torch.tensor([[2 / 3, 2 / 3], [0.875, 0.625]]))


@pytest.mark.parametrize("filter", [ipf.UKFBank, ipf.EKFBank, particle_filter])
def test_gradients_reach_the_encoder_and_every_parameter_despite_gaps(filter):
    layer, features = perturbed(FilterLayer(3, 4, filter=filter)), torch.randn(2, 5, 3)
    features[0, 2, 1] = features[1, 3] = torch.nan
    output, _ = layer(features.requires_grad_())
    assert output.shape == (2, 5, 4)
    output.square().sum().backward()
    assert torch.equal(features.grad == 0, features.isnan())
    for tensor in (features, *layer.parameters()):
        assert tensor.grad.isfinite().all() and tensor.grad.any()


@pytest.mark.parametrize("filter", [ipf.UKFBank, particle_filter])
def test_a_carried_state_continues_the_run(filter):
    layer, features = perturbed(FilterLayer(3, 4, filter=filter)), torch.randn(2, 6, 3)
    whole, _ = layer(features, generator=torch.Generator().manual_seed(1))
    generator = torch.Generator().manual_seed(1)
    first, state = layer(features[:, :2], generator=generator)
    second, _ = layer(features[:, 2:], state.detach(), generator=generator)
    assert_close(torch.cat([first, second], 1), whole)


def test_time_first_and_unbatched_layouts(layer):
    features = torch.randn(2, 5, 3)
    expected, _ = layer(features)
    assert_close(layer(features[1])[0], expected[1])
    layer.batch_first = False
    assert_close(layer(features.transpose(0, 1))[0], expected.transpose(0, 1))


@pytest.mark.parametrize(("lengths", "ordered"), [([2, 5, 2, 4], False), ([5, 4, 4, 1], True)])
def test_padded_and_packed_sequences_equal_their_solo_runs(layer, lengths, ordered):
    features = torch.randn(4, 5, 3)
    for sequence, length in zip(features, lengths, strict=True):
        sequence[length:] = torch.inf
    padded, state = layer(features, lengths=lengths)
    for index, length in enumerate(lengths):
        solo, _ = layer(features[index, :length])
        assert_close(padded[index, :length], solo)
        assert_close(state.mean[index], solo[-1])
        assert not padded[index, length:].any()

    packed = pack_padded_sequence(features, lengths, batch_first=True, enforce_sorted=ordered)
    output, packed_state = layer(packed)
    assert_close(pad_packed_sequence(output, batch_first=True)[0], padded)
    assert_close(packed_state.mean, state.mean)
    assert output.sorted_indices is packed.sorted_indices


def test_inputs_follow_the_layout():
    layer = FilterLayer(1, 1, batch_first=False, dynamics=lambda x, u: x + u)
    u = torch.randn(5, 2, 1)
    assert_close(layer(torch.nan * u, inputs={"u": u})[0], u.cumsum(0))


def test_under_autocast_the_filter_keeps_float32(layer):
    encoder, frames = torch.nn.Linear(6, 3), torch.randn(2, 5, 6)
    with torch.autocast("cpu", torch.bfloat16):
        features = encoder(frames)
        output, _ = layer(features)
    assert (features.dtype, output.dtype) == (torch.bfloat16, torch.float32)
    assert torch.equal(output, layer(features.float())[0])
    output.sum().backward()
    assert encoder.weight.grad.isfinite().all() and encoder.weight.grad.any()


def test_it_copies_saves_and_moves_like_any_module(layer):
    features, other = torch.randn(2, 5, 3), FilterLayer(3, 4)
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(features)[0], layer(features)[0])
    assert other.double()(features.double())[0].dtype == torch.float64
    assert other.to("meta")(features.to("meta"))[0].shape == (2, 5, 4)


def test_the_defaults_stay_bounded_through_a_long_gap():
    features = torch.randn(1, 300, 1)
    features[:, 20:] = torch.nan
    with torch.no_grad():
        output, _ = FilterLayer(1, 8, return_variance=True)(features)
    assert output.abs().max() < 3


def test_mistakes_are_named(layer):
    with pytest.raises(ValueError, match="features has 2 components, but input_size is 3"):
        layer(torch.zeros(1, 5, 2))
    with pytest.raises(ValueError, match=r"expected \(batch, time, k\)"):
        layer(torch.zeros(3))
    with pytest.raises(ValueError, match="packed features have their own"):
        layer(pack_padded_sequence(torch.zeros(5, 1, 3), [5]), lengths=[5])
    with pytest.raises(TypeError, match="must make a filter from a model"):
        FilterLayer(3, 4, filter="ekf")
    with pytest.raises(TypeError, match="num_layers"):
        FilterLayer(3, 4, num_layers=2)
