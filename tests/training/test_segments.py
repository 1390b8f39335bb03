import math

import pytest
import torch
from torch import nn

import torchipf as ipf
from tests.training.models import model, rooted
from tests.training.test_module import Watch, trainer
from torchipf.training import FilterModule, SimulatedData
from torchipf.training.callbacks import BestAndLast

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

AUTO = dict.fromkeys(("size", "window", "segment", "per_epoch", "start"), "auto")


def log(steps=24, sequences=1, **options):
    options = {"validation": 0, "test": 0, "start": "estimate", "window": None} | options
    return SimulatedData(model(0.9), {"sequences": sequences, "steps": steps}, **options)


def still(parameters):
    return torch.optim.SGD(parameters, lr=0)


def losses_by_step(system, data):
    return -ipf.UKFBank(system)(data.train.sequences.pad(dtype=torch.float32).y).log_likelihood


@pytest.mark.parametrize("burn_in", [0, 6])
def test_segments_from_estimates_have_the_loss_of_the_whole_logs(burn_in):
    watch, module = Watch(), FilterModule(ipf.UKFBank(model(0.9)), optimizer=still)
    trainer(watch).fit(module, datamodule=log(sequences=2, segment=6, burn_in=burn_in))
    whole = losses_by_step(model(0.9), log(sequences=2))[:, burn_in:]
    assert watch.losses == pytest.approx([whole.mean().item()], abs=1e-5)


def test_the_starts_follow_the_model_as_it_learns(monkeypatch):
    monkeypatch.setattr("torchipf.training.module._FRESH_STEPS", 1)
    watch = Watch()
    module = FilterModule(ipf.UKFBank(model()), optimizer=lambda p: torch.optim.Adam(p[:1], 0.3))
    trainer(watch, max_epochs=2).fit(module, datamodule=log(segment=3))
    whole = losses_by_step(model(watch.rates[0]), log())
    assert watch.losses[1] == pytest.approx(whole.mean().item(), abs=1e-5)


def starts_of(filter, data):
    return data.train.origins.estimate(filter, torch.zeros(1), torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("steps", "calls"), [(100, 1), (12, 2), (0, 3)])
def test_the_starts_come_from_as_few_calls_as_memory_allows(monkeypatch, loops, steps, calls):
    filter, data = ipf.BootstrapParticleFilter(model(0.9), 4, fuse=False), log(segment=6)
    size = sum(part.numel() for part in filter.initial_state(1).tensors())
    monkeypatch.setattr("torchipf.training.batches._MOST_HELD", steps * size)
    loops.clear()
    found = starts_of(filter, data)
    assert len(loops) == calls

    generator, y = torch.Generator().manual_seed(0), log().train.sequences.pad().y.float()
    state = filter.initial_state(1, generator=generator)
    for index, piece in enumerate(y.split(6, 1)):
        for ours, expected in zip(found.tensors(), state.tensors(), strict=True):
            assert torch.equal(ours[index], expected[0])
        state = filter(piece, state=state, generator=generator).state


def test_the_starts_go_on_from_the_prior_after_a_divergence():
    simulation = {"sequences": 1, "steps": 30, "inputs": {"u": 1.0}}
    data = SimulatedData(rooted(), simulation, validation=0, test=0, segment=6, start="estimate")
    u = data.train.sequences.inputs["u"].unsqueeze(0)
    u[0, 7] = -1
    bank, y = ipf.UKFBank(rooted(), fuse=False), data.train.sequences.y.float().unsqueeze(0)
    first, rest = (bank(y[:, s], {"u": u[:, s]}).mean[0, :, 0] for s in (slice(6), slice(12, 24)))
    expected = torch.tensor([0, first[5], 0, rest[5], rest[11]])
    torch.testing.assert_close(starts_of(bank, data).mean[:, 0], expected)


def test_a_learnable_prior_is_still_learned():
    system = model()
    system.prior = ipf.Gaussian(nn.Parameter(torch.zeros(1)), [1.0])
    trainer().fit(FilterModule(ipf.UKFBank(system)), datamodule=log(segment=6))
    assert system.prior_mean.abs().item() == pytest.approx(0.05, abs=1e-3)


def test_a_resumed_run_keeps_its_starts(tmp_path):
    def run(epochs, **options):
        module = FilterModule(ipf.BootstrapParticleFilter(model(), 5, fuse=False), floor=1)
        data = log(segment=6, window=3, per_epoch=3, size=2)
        trainer(BestAndLast(tmp_path), max_epochs=epochs).fit(module, datamodule=data, **options)
        return module.filter.model.dynamics.rate

    whole, _ = run(9), run(2)
    assert run(9, ckpt_path=tmp_path / "last.ckpt") == whole


def test_a_long_log_is_cut_to_fill_its_batches_and_cover_its_time_steps():
    data = log(1500, **AUTO)
    pieces = data.train.sequences
    assert data.from_estimates and len(pieces) % data.size == 0 and data.segment % data.window == 0
    assert pieces.offsets[0] == 0 and pieces.offsets[-1] + data.segment == 1500
    assert pieces.offsets.diff().max() <= data.segment


def test_what_is_short_or_set_by_the_user_is_left_alone():
    short = log(200, **AUTO)
    assert (short.size, short.window, short.segment, short.per_epoch) == (8, 10, None, None)
    assert log(1500, **AUTO | {"window": None}).segment is None
    own = log(1500, **AUTO | {"segment": 100}, burn_in=10)
    assert (own.size, own.window, own.per_epoch, own.from_estimates) == (8, 10, None, False)


def test_a_long_epoch_leaves_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("torchipf.training.callbacks._SECONDS_BETWEEN_SAVES", -math.inf)
    module = FilterModule(ipf.UKFBank(model()), max_skipped=1)
    with pytest.raises(ValueError, match="not finite"):
        trainer(Watch({2}), BestAndLast(tmp_path)).fit(module, datamodule=log(window=3))
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 2
