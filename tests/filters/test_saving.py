"""A running filter's state through `torch.save` and a default `torch.load`."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import every_filter, seeded
from tests.spaces.examples import SPACES, random_walk
from torchipf import saving

FILTERS = every_filter(4)


def drifting():
    noise, prior = ipf.DiagonalNoise([0.1, 0.2]), ipf.Gaussian([1.0, 0.0], [1.0, 1.0])
    return ipf.StateSpaceModel(torch.sin, torch.tanh, noise, [0.3, 0.3], prior)


def saved(value):
    torch.save(value, file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("name", FILTERS)
def test_going_on_from_a_file_equals_the_unbroken_run(name):
    filter, y, generator = FILTERS[name](drifting()), torch.rand(2, 3, 2), seeded()
    whole = filter(y, generator=seeded())
    state = filter(y[:, :1], generator=generator).state
    state, _ = filter.step(torch.load(saved(state)), y[:, 1], generator=generator)
    kept = torch.load(saved({"row": 2, "state": state, "draws": generator.get_state()}))
    rest = filter(y[:, 2:], state=kept["state"], generator=seeded().set_state(kept["draws"]))
    assert_close(rest.state.tensors(), whole.state.tensors(), rtol=0, atol=0)


def test_a_layer_goes_on_and_a_state_on_a_space_does():
    layer, features = ipf.nn.FilterLayer(2, 3), torch.rand(2, 2, 2)
    state = torch.load(saved(layer(features[:, :1])[1]))
    assert_close(layer(features[:, 1:], state)[0], layer(features)[0][:, 1:])
    bank = ipf.UKFBank(random_walk(*SPACES["so3"]))
    state = bank.initial_state(2)
    assert_close(torch.load(saved(state)).tensors(), state.tensors(), rtol=0, atol=0)


def test_a_file_holds_neither_the_graph_nor_the_rest_of_a_view():
    means = torch.rand(2, 100_000, 2, requires_grad=True) * 2
    state = ipf.Gaussian(means[:, -1], [1.0, 1.0]).factorised()
    file = saved(state)
    assert len(file.getvalue()) < 4000
    assert not torch.load(file).mean.requires_grad
    assert copy.copy(state).mean is state.mean


def test_a_result_loads_and_map_location_moves_all_of_it():
    result = FILTERS["ukf_ipf"](drifting())(torch.rand(2, 1, 2))
    assert_close(torch.load(saved(result)).ess, result.ess)
    moved = torch.load(saved(result), map_location="meta")
    assert all(x.is_meta for x in (moved.mean, *moved.state.tensors()))


def test_a_learnable_prior_stays_the_modules_own():
    mean = torch.nn.Parameter(torch.zeros(2))
    mean, prior = torch.load(saved((mean, ipf.Gaussian(mean, [1.0, 4.0]))))
    assert prior.given[0] is mean
    assert prior.variance.tolist() == [1, 4]


class Labelled(ipf.Gaussian):
    label = None


def test_a_users_subclass_is_pickled_as_any_object_is():
    state = Labelled([0.0], [1.0])
    state.label = "left"
    assert pickle.loads(pickle.dumps(state)).label == "left"


def test_a_newer_format_and_a_damaged_one_are_recompiled(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "VERSION", 2)
        file = saved(ipf.Gaussian([0.0], [1.0]))
    with pytest.raises(ValueError, match=r"saved in format 2, .* up to 1\. Upgrade torchipf"):
        torch.load(file)
    with pytest.raises(ValueError, match="damaged state"):
        saving.restore(1, "gaussian", {"mean": torch.zeros(1)})


@pytest.mark.slow
def test_a_fresh_process_needs_only_the_import_even_before_torchs():
    code = (
        "import sys, torchipf, torch; print(torch.load(sys.argv[1])['bank'].mean.item());"
        "assert not any('torchipf' in repr(finder) for finder in sys.meta_path)"
    )
    file = Path(__file__).parents[1] / "release" / "states_format_1.pt"
    printed = subprocess.check_output([sys.executable, "-c", code, file], text=True)
    assert float(printed) == pytest.approx(2 / 3)
