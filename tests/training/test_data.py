from dataclasses import replace

import pytest
import torch

import torchipf as ipf
from tests.training.models import driven, model
from torchipf.config.sources import read_for, simulated
from torchipf.files import FileError, write_dataset
from torchipf.training import FileData


@pytest.fixture
def numbered(tmp_path):
    """Data whose y is 100 × the sequence + the time step."""

    def make(lengths, **options):
        y = 100.0 * torch.arange(len(lengths))[:, None] + torch.arange(max(lengths))
        write_dataset(tmp_path / "d.npz", y.unsqueeze(-1), lengths=torch.tensor(lengths))
        return FileData(model(), tmp_path / "d.npz", **options)

    return make


def scored(windows):
    return sorted(int(value) for window in windows for value in window.y[window.scored])


def test_sequences_are_held_out_whole(numbered):
    data = numbered([3, 5, 2, 2], validation=1, test=0.25, window=2)
    assert scored(data.train_dataloader()) == [0, 1, 2, 100, 101, 102, 103, 104]
    assert scored(data.val_dataloader()) == [200, 201]
    assert scored(data.test_dataloader()) == [300, 301]


@pytest.mark.parametrize(("lead_in", "first"), [(None, 0), (2, 3)])
def test_one_sequence_is_split_in_time(numbered, lead_in, first):
    data = numbered([11], validation=2, test=0.5, lead_in=lead_in)
    assert scored(data.train_dataloader()) == [0, 1, 2]
    assert scored(data.val_dataloader()) == [3, 4]
    assert scored(data.test_dataloader()) == [5, 6, 7, 8, 9, 10]
    assert next(iter(data.test_dataloader())).y[0, 0] == first


def test_windows_continue_each_other_and_burn_in_joins_the_first(numbered):
    windows = list(numbered([9], validation=0, test=0, window=2, burn_in=5).train_dataloader())
    assert [w.y.flatten().tolist() for w in windows] == [[0, 1, 2, 3, 4, 5], [6, 7], [8]]
    assert [(w.continues, w.settling) for w in windows] == [(False, 4), (True, 0), (True, 0)]
    assert scored(windows) == [5, 6, 7, 8]


def test_segments_overlap_and_reach_the_end(numbered):
    data = numbered([9, 2], validation=0, test=0, segment=4, stride=3, window=None)
    (window,) = data.train_dataloader()
    segments = zip(window.y[:, 0, 0].tolist(), window.lengths.tolist(), strict=True)
    assert sorted(segments) == [(0, 4), (3, 4), (5, 4), (100, 2)]


def test_ranks_divide_a_pass_and_take_as_many_steps(numbered):
    stream = numbered([4, 4, 4, 4], validation=0, test=0, size=1, window=2).train_dataloader()
    first, second = (scored(replace(stream, rank=rank, ranks=2)) for rank in (0, 1))
    assert len(first) == len(second) == 8
    assert sorted(first + second) == scored(stream)
    uneven = numbered([9, 2, 5], validation=0, test=0, size=1, window=2).train_dataloader()
    assert len({len(list(replace(uneven, rank=rank, ranks=2))) for rank in (0, 1)}) == 1


def test_a_stream_finds_its_place_from_the_windows_taken(numbered):
    stream = numbered([5, 3, 4], validation=0, test=0, size=1, window=2).train_dataloader()
    whole = [w.y.tolist() for w in replace(stream, per_epoch=20)]
    assert [w.y.tolist() for w in replace(stream, per_epoch=9, taken=lambda: 11)] == whole[11:]


def test_another_record_is_held_out(tmp_path):
    (tmp_path / "d.csv").write_text("a,b\n1,3\n2,4\n")
    columns, test = {"observations": "a"}, {"observations": "b"}
    data = FileData(model(), tmp_path / "d.csv", columns, validation=0, test=test)
    assert (scored(data.train_dataloader()), scored(data.test_dataloader())) == ([1, 2], [3, 4])


def test_true_states_go_to_their_components(tmp_path):
    (tmp_path / "d.csv").write_text("t,y,a\n0,1,7\n1,2,\n")
    options = {"observations": "y", "states": "a", "time": "t"}
    data = read_for(model(size=3), tmp_path / "d.csv", state_indices=[2], **options)
    assert data.states.nan_to_num(-1).tolist() == [[-1, -1, 7], [-1, -1, -1]]
    assert data.inputs == {}
    with pytest.raises(FileError, match="state_indices"):
        read_for(model(size=3), tmp_path / "d.csv", state_indices=[3], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": 3, "test": 3}, "leave none of the 6 time steps"),
        ({"test": 1.5}, "test is 1.5"),
        ({"burn_in": 6}, "no time step of train"),
        ({"window": 0}, "window is 0"),
    ],
)
def test_bad_arguments_are_named(numbered, options, message):
    with pytest.raises(ValueError, match=message):
        numbered([6], **options)


def test_simulated_inputs_drive_the_transition_into_their_time_step():
    batch = simulated(driven(), 2000, 3, spin_up=2, inputs={"u": 10, "dt": 0.5})
    assert batch.states.mean(0).flatten().tolist() == pytest.approx([15, 20, 25], abs=0.2)
    counted = simulated(ipf.systems.growth(), 1, 2, spin_up=3).inputs["t"]
    assert counted.flatten().tolist() == [4, 5]
