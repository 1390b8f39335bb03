import math

import pytest
import torch

import torchipf as ipf
from tests.training.models import model
from tests.training.test_module import Watch, small, trainer
from torchipf.training import FilterModule
from torchipf.training.back_off import BackOff
from torchipf.training.callbacks import BestAndLast

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def brittle(lr=2.0, **options):
    """Its dynamics are NaN once the rate is past 1, and Adam's first step from 0.3 is `lr`."""
    system = model()
    system.dynamics.register_forward_hook(lambda part, _, x: x + 0 * (1 - part.rate**2).sqrt())
    bank = ipf.UKFBank(system, fuse=False)
    return FilterModule(bank, optimizer=lambda p: torch.optim.Adam(p, lr), floor=1, **options)


def test_a_run_returns_to_good_weights_and_goes_on_at_a_lower_rate():
    module, watch = brittle(), Watch()
    trainer(watch, max_steps=4).fit(module, datamodule=small(validation=0))
    assert [math.isfinite(loss) for loss in watch.losses] == [True, False, False, True]
    assert watch.learning_rates == pytest.approx([2, 2, 2, 0.6])
    assert [abs(rate - 0.3) for rate in watch.rates] == pytest.approx([2, 2, 0, 0.6], abs=1e-5)
    assert (module.skipped_steps, module.back_off.count) == (2, 1)


def test_data_on_which_good_weights_fail_too_cost_no_progress():
    module, watch = FilterModule(ipf.UKFBank(model(), fuse=False), floor=1), Watch({1, 2})
    trainer(watch).fit(module, datamodule=small())
    assert watch.rates[0] == watch.rates[2] != pytest.approx(0.3)
    assert watch.learning_rates == [0.05] * 4 and module.back_off.count == 0


def test_the_error_blames_the_rate_only_if_earlier_weights_do_better():
    with pytest.raises(ValueError, match="Try a lower learning rate"):
        trainer().fit(brittle(max_skipped=1), datamodule=small())
    module = FilterModule(ipf.UKFBank(model(), fuse=False), max_skipped=1)
    with pytest.raises(ValueError, match="the fault lies in that part of the data"):
        trainer(Watch({1})).fit(module, datamodule=small())


@pytest.mark.parametrize("stop", [1, 2])
def test_a_run_resumes_exactly_before_and_after_it_backs_off(tmp_path, stop):
    def run(epochs, **options):
        module, watch, data = brittle(), Watch(), small(validation=0, per_epoch=2)
        runner = trainer(watch, BestAndLast(tmp_path), max_epochs=epochs)
        runner.fit(module, datamodule=data, **options)
        return watch.rates, watch.learning_rates

    (rates, learning_rates), _ = run(4), run(stop)
    resumed = run(4, ckpt_path=tmp_path / "last.ckpt", weights_only=True)
    assert resumed == (rates[2 * stop :], learning_rates[2 * stop :])
    assert learning_rates[-1] < 2


@pytest.mark.parametrize(("later", "good"), [(0.5, 20), (1e9, 0)])
def test_weights_are_good_once_twenty_steps_have_done_no_worse_than_the_first(later, good):
    back_off = BackOff()
    for step in range(59):
        back_off.note_finite([torch.tensor(step)], 1.0 if step < 20 else later)
    assert back_off.good == [good]
