import math

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback

import torchipf as ipf
from tests.training.models import model
from torchipf.fitting.parameters import freeze, learned_values
from torchipf.training import FilterModule, SimulatedData
from torchipf.training.callbacks import AtomicCheckpointIO, BestAndLast

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 1, "num_sanity_val_steps": 0, "accelerator": "cpu"} | quiet | options
    saves = any(isinstance(callback, BestAndLast) for callback in callbacks)
    return Trainer(callbacks=list(callbacks), enable_checkpointing=saves, **options)


def small(truth=None, **options):
    options = {"validation": 2, "test": 2, "window": 3} | options
    return SimulatedData(truth or model(0.9), {"sequences": 6, "steps": 12}, **options)


class Watch(Callback):
    """Records each step, and makes the dynamics return NaN in some."""

    def __init__(self, poisoned=()):
        self.poisoned, self.rates, self.losses, self.learning_rates = poisoned, [], [], []

    def on_train_batch_start(self, trainer, module, *_):
        self.learning_rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        if len(self.rates) in self.poisoned:
            dynamics = module.filter.model.dynamics
            hook = dynamics.register_forward_hook(
                lambda _, x, out: out * (math.nan if len(out) != 5 else 1)
            )
            self.undo = hook.remove

    def on_train_batch_end(self, trainer, module, outputs, *_):
        vars(self).pop("undo", lambda: None)()
        self.rates.append(module.filter.model.dynamics.rate.item())
        self.losses.append(outputs["loss"].item())


def test_windows_carry_the_state_so_their_losses_are_the_whole_sequences():
    bank, data, watch = ipf.UKFBank(model()), small(), Watch()
    module = FilterModule(bank, optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0))
    trainer(watch, max_epochs=2).fit(module, datamodule=data)
    whole = -bank(data.train.sequences.pad(dtype=torch.float32).y).log_likelihood
    assert watch.losses == pytest.approx(2 * whole.view(2, 4, 3).mean((0, 2)).tolist(), abs=1e-5)


def test_training_finds_a_linear_model():
    simulation = {"sequences": 256, "steps": 20}
    data = SimulatedData(model(0.9, 0.5), simulation, validation=0, test=0, size=256, window=5)
    system = model(0.3, 2.0)
    module = FilterModule(ipf.UKFBank(system), optimizer=lambda p: torch.optim.Adam(p, 0.15))
    trainer(max_epochs=20).fit(module, datamodule=data)
    learned = learned_values(system)
    assert learned["dynamics.rate"] == pytest.approx(0.9, abs=0.03)
    assert learned["observation_noise.variance"] == pytest.approx(0.5, abs=0.08)


def test_the_schedule_rises_and_then_follows_a_cosine():
    watch = Watch()
    module = FilterModule(ipf.UKFBank(model()), warmup=1, floor=0.2)
    trainer(watch).fit(module, datamodule=small())
    fractions = [0.5, 0.6 + 0.4 * 0.5**0.5, 0.6, 0.6 - 0.4 * 0.5**0.5]
    assert watch.learning_rates == pytest.approx([0.05 * fraction for fraction in fractions])


def test_a_nan_step_is_skipped_and_counted_and_the_next_one_learns():
    module, watch = FilterModule(ipf.ImplicitParticleFilter(ipf.UKFBank(model()), 4)), Watch({1})
    trainer(watch, gradient_clip_val=1).fit(module, datamodule=small())
    assert [math.isfinite(loss) for loss in watch.losses] == [True, False, True, True]
    assert watch.rates[0] == watch.rates[1] != watch.rates[2]
    assert module.skipped_steps == 1


def test_a_run_of_nan_steps_stops_training_and_leaves_a_finite_checkpoint(tmp_path):
    module, watch = FilterModule(ipf.UKFBank(model()), max_skipped=3), Watch(range(4, 99))
    with pytest.raises(ValueError, match="not finite 3 times in a row"):
        trainer(watch, BestAndLast(tmp_path), max_epochs=3).fit(module, datamodule=small())
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"]
    assert saved["filter.model.dynamics.rate"] == watch.rates[3]


def test_weights_that_overflow_are_never_saved(tmp_path):
    module = FilterModule(ipf.UKFBank(model()), optimizer=lambda p: torch.optim.SGD(p, math.inf))
    with pytest.raises(ValueError, match="no longer finite"):
        trainer(BestAndLast(tmp_path)).fit(module, datamodule=small(window=None, validation=0))
    assert not list(tmp_path.iterdir())


def test_training_ends_with_the_best_weights(tmp_path):
    # Gradient ascent makes every epoch worse than the first.
    module = FilterModule(
        ipf.UKFBank(model()), optimizer=lambda p: torch.optim.Adam(p, 0.05, maximize=True)
    )
    watch, data = Watch(), small()
    data.validation = data.train
    trainer(watch, BestAndLast(tmp_path), max_epochs=3).fit(module, datamodule=data)
    best, last = (
        torch.load(tmp_path / name, weights_only=True)["state_dict"]["filter.model.dynamics.rate"]
        for name in ("best.ckpt", "last.ckpt")
    )
    assert best == watch.rates[3] == module.filter.model.dynamics.rate
    assert last == watch.rates[-1] != best


def test_a_failed_save_leaves_the_checkpoint_before_it(tmp_path):
    path = tmp_path / "last.ckpt"
    AtomicCheckpointIO().save_checkpoint({"epoch": 1}, path)
    with pytest.raises(Exception, match="pickle"):
        AtomicCheckpointIO().save_checkpoint({"epoch": (n for n in ())}, path)
    assert torch.load(path, weights_only=True) == {"epoch": 1}
    assert list(tmp_path.iterdir()) == [path]


def test_the_ekf_gives_its_training_numbers_in_validate_test_and_predict():
    system = model(0.9)
    system.observation = lambda x: x + torch.sin(x)  # Its Jacobian needs autograd.
    bank, data = ipf.EKFBank(system), small(system)
    module, runner = FilterModule(bank), trainer()
    validated, tested = (
        bank(split.sequences.pad(dtype=torch.float32).y) for split in (data.validation, data.test)
    )
    assert tested.mean.requires_grad
    (scores,) = runner.validate(module, datamodule=data, verbose=False)
    assert scores["validation/loss"] == pytest.approx(-validated.log_likelihood.mean().item())
    (scores,) = runner.test(module, datamodule=data, verbose=False)
    error = tested.mean - data.test.sequences.pad(dtype=torch.float32).states
    assert scores["test/rmse"] == pytest.approx(error.square().mean().sqrt().item())
    inside = error.abs() <= 1.644854 * tested.variance.sqrt()
    assert scores["test/coverage"] == pytest.approx(inside.float().mean().item())
    (predicted,) = runner.predict(module, datamodule=data)
    torch.testing.assert_close(predicted["mean"], tested.mean.detach())


@pytest.mark.parametrize("pattern", ["dynamics", "dynamics.rate", "*.rate"])
def test_a_frozen_part_keeps_its_value(pattern):
    system = model(0.25)
    freeze(system, [pattern])
    trainer().fit(FilterModule(ipf.UKFBank(system)), datamodule=small())
    assert system.dynamics.rate == 0.25
    assert learned_values(system).keys() == {"observation_noise.variance"}
    assert system.observation_noise.variance != 1


def test_freezing_nothing_or_everything_is_refused():
    system = model()
    with pytest.raises(ValueError, match=r"matches none .* dynamics\.rate"):
        freeze(system, ["dynamic"])
    freeze(system, ["*"])
    with pytest.raises(ValueError, match="nothing to learn"):
        trainer().fit(FilterModule(ipf.UKFBank(system)), datamodule=small())


def walk(q, r):
    noises = ipf.DiagonalNoise([q]), ipf.DiagonalNoise([r])
    return ipf.StateSpaceModel(lambda x: x, lambda x: x, *noises, ipf.Gaussian([0.0], [1.0]))


class Twice(torch.optim.SGD):
    """Evaluates each window twice, and may move the weights by `shift` between the two."""

    def __init__(self, parameters, shift=0.0):
        super().__init__(parameters, lr=0)
        self.shift, self.losses = shift, []

    def step(self, closure):
        first = closure().item()
        for parameter in self.param_groups[0]["params"]:
            parameter.data += self.shift
        self.losses.append((first, closure().item()))


@pytest.mark.parametrize("particles", [None, 4])
def test_a_second_evaluation_starts_where_the_first_did(particles):
    bank = ipf.UKFBank(model())
    filter = ipf.ImplicitParticleFilter(bank, particles, alpha=0.5) if particles else bank
    runner, once = trainer(), Watch()
    runner.fit(FilterModule(filter, optimizer=Twice), datamodule=small())
    still = FilterModule(filter, optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0))
    trainer(once).fit(still, datamodule=small())
    assert runner.optimizers[0].losses == [(loss, loss) for loss in once.losses]


def test_a_step_that_fails_after_it_has_moved_is_undone_and_counted_once():
    system = model(0.25)
    module = FilterModule(ipf.UKFBank(system), optimizer=lambda p: Twice(p, shift=math.nan))
    with pytest.raises(ValueError, match=r"not finite 4 times in a row\. Try a lower learning"):
        trainer().fit(module, datamodule=small())
    assert system.dynamics.rate == 0.25 and module.skipped_steps == 4


@pytest.mark.slow
def test_lbfgs_finds_the_noise_of_a_random_walk():
    simulation = {"sequences": 1024, "steps": 30}
    data = SimulatedData(walk(0.5, 0.1), simulation, validation=0, test=0, size=1024, window=10)
    system = walk(1.0, 1.0)
    trainer().fit(FilterModule(ipf.UKFBank(system), optimizer=torch.optim.LBFGS), datamodule=data)
    # From a window's 10,240 values the standard errors are about 0.015 and 0.008.
    assert system.process_noise.variance.item() == pytest.approx(0.5, abs=0.06)
    assert system.observation_noise.variance.item() == pytest.approx(0.1, abs=0.035)


def test_lbfgs_on_small_windows_is_warned_of():
    module = FilterModule(ipf.UKFBank(model()), optimizer=lambda p: torch.optim.LBFGS(p, 1, 2))
    with pytest.warns(UserWarning, match="a window of 6 observed values"):
        trainer().fit(module, datamodule=small())
