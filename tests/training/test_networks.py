import pytest
import torch

import torchipf as ipf
from tests.training.models import model, networks
from tests.training.test_module import small, trainer
from tests.training.test_segments import AUTO, log, still
from torchipf.training import FilterModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def rates(system, **options):
    """For each learning rate, how many numbers have it."""
    runner, module = trainer(max_steps=1), FilterModule(ipf.UKFBank(system, fuse=False), **options)
    runner.fit(module, datamodule=small(validation=0, window=1, true_states=False))
    groups = runner.optimizers[0].param_groups
    return {group["initial_lr"]: sum(p.numel() for p in group["params"]) for group in groups}


def test_weights_have_a_rate_of_their_own_which_falls_with_their_width():
    # Two networks of width w have 9w + 3 weights, and there are three variances.
    assert rates(networks(16)) == {0.05: 3, 0.01: 147}
    assert rates(networks(128)) == {0.05: 3, 0.0025: 1155}
    assert rates(model()) == {0.05: 2}


def test_a_given_optimiser_has_one_rate_unless_a_second_is_given():
    assert rates(networks(), optimizer=still) == {0: 150}
    assert rates(networks(), optimizer=still, network_lr=0.2) == {0: 3, 0.2: 147}
    with pytest.raises(ValueError, match="has no network"):
        rates(model(), network_lr=0.2)
    with pytest.raises(ValueError, match="network_lr is -1"):
        rates(networks(), network_lr=-1)


def test_a_network_trains_for_1500_steps_or_100_passes():
    long, short = (log(steps, **AUTO, for_network=True) for steps in (6400, 30))
    assert (long.window, long.per_epoch, long.network_epochs()) == (25, 80, 10)
    assert (short.window, short.per_epoch, short.network_epochs()) == (10, 30, 10)
    assert log(200, **AUTO | {"per_epoch": 500}, for_network=True).network_epochs() == 3


def test_a_neural_model_takes_its_scales_from_the_training_split_alone():
    system = ipf.nn.NeuralModel(2, 1)
    data = log(60, validation=10, test=10, segment=30, stride=5, true_states=False)
    module = FilterModule(ipf.UKFBank(system, fuse=False))
    with pytest.raises(ValueError, match="datamodule="):
        trainer().fit(module, data.train_dataloader())
    trainer(limit_val_batches=0).fit(module, datamodule=data)
    # Each time step counts once, though the segments overlap.
    y = log(60).train.sequences.y[:40].float()
    torch.testing.assert_close(system.observation.output_mean, y.mean(0))
    torch.testing.assert_close(system.observation.output_scale, y.std(0, correction=0))
