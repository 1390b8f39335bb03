import importlib
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import torch

import torchipf as ipf
from torchipf.config.building import build, locate, registered_targets
from torchipf.files import FileError
from torchipf.training import load_filter

# Saved by `torchipf train system.size=4 truth.size=4 filter.num_particles=3 freeze=[process_noise]
# simulation.sequences=4 simulation.steps=10 trainer.max_epochs=1`. It must load for ever.
VERSION_1 = Path(__file__).with_name("version_1.ckpt")


@pytest.fixture
def altered(tmp_path):
    def save(change):
        checkpoint = torch.load(VERSION_1, weights_only=True)
        change(checkpoint["torchipf"])
        torch.save(checkpoint, tmp_path / "altered.ckpt")
        return tmp_path / "altered.ckpt"

    return save


def test_version_1_loads_as_a_ready_filter():
    before = torch.get_rng_state()
    filter = load_filter(VERSION_1)
    assert torch.equal(before, torch.get_rng_state())
    assert isinstance(filter, ipf.ImplicitParticleFilter) and filter.num_particles == 3
    assert not filter.training
    # One step of Adam moves a parameter by the learning rate, 0.1.
    assert abs(filter.model.dynamics.forcing.item() - 2) == pytest.approx(0.1, abs=1e-4)
    assert filter(torch.zeros(1, 3, 2)).mean.isfinite().all()


def test_a_newer_version_is_refused(altered):
    with pytest.raises(FileError, match=r"version 2.*Upgrade"):
        load_filter(altered(lambda stamp: stamp.update(version=2)))


@pytest.mark.parametrize("place", ["system", "filter"])
@pytest.mark.parametrize("target", ["lab_notes.forcing", "lab_notes.py:forcing"])
def test_a_foreign_target_is_refused_before_it_is_imported(
    altered, tmp_path, monkeypatch, place, target
):
    (tmp_path / "lab_notes.py").write_text("open('imported', 'w').close()\nforcing = lambda: 1.0\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lab_notes", raising=False)
    key = {"system": "forcing", "filter": "alpha"}[place]
    path = altered(lambda stamp: stamp["config"][place].update({key: {"_target_": target}}))
    with pytest.raises(FileError, match=f"would run {target}.*trust"):
        load_filter(path)
    assert not Path("imported").exists()
    load_filter(path, trust=True)
    assert Path("imported").exists()


def test_a_name_that_only_starts_with_the_package_is_foreign(altered):
    target = {"_target_": "torchipf.config.building.build"}
    with pytest.raises(FileError, match="would run"):
        load_filter(altered(lambda stamp: stamp["config"]["system"].update(_args_=[[target]])))


def test_a_stored_interpolation_stays_text(altered, monkeypatch):
    monkeypatch.setenv("NOISE", "gaussian")
    path = altered(lambda stamp: stamp["config"]["system"].update(noise="${oc.env:NOISE}"))
    with pytest.raises(ValueError, match=r"noise is '\$\{oc.env:NOISE\}'"):
        load_filter(path)


def test_other_files_are_refused(altered, tmp_path):
    with pytest.raises(FileError, match="more than tensors"):
        load_filter(altered(lambda stamp: stamp.update(extra=Fraction(1, 2))))
    path = tmp_path / "other.ckpt"
    for content in (b"", b"time,range\n", VERSION_1.read_bytes()[:2000]):
        path.write_bytes(content)
        with pytest.raises(FileError, match="is no checkpoint"):
            load_filter(path)
    torch.save({"state_dict": {}}, path)
    with pytest.raises(FileError, match="no checkpoint of torchipf"):
        load_filter(path)
    with pytest.raises(FileError, match="cannot read"):
        load_filter(tmp_path / "absent.ckpt")


@pytest.mark.parametrize("module", ["torchipf", "torchipf.systems", "torchipf.nn"])
def test_every_export_is_registered(module):
    exports = vars(importlib.import_module(module))
    for name in exports["__all__"]:
        if callable(exports[name]):
            assert f"{module}.{name}" in registered_targets()
            assert locate(f"{module}.{name}") is exports[name]


def test_other_constructors_are_registered_but_no_methods():
    assert "torchipf.Localisation.ring" in registered_targets()
    assert "torchipf.UKFBank.apply" not in registered_targets()


def test_a_file_may_import_its_neighbours_and_define_dataclasses(tmp_path):
    (tmp_path / "gain_of_rig.py").write_text("GAIN = 3\n")
    (tmp_path / "rig.py").write_text(
        "from __future__ import annotations\n"
        "from dataclasses import dataclass\nfrom gain_of_rig import GAIN\n"
        "@dataclass\nclass Rig:\n    size: int\n    gain: int = GAIN\n"
    )
    rig = build({"_target_": f"{tmp_path / 'rig.py'}:Rig", "_args_": [2]})
    assert (rig.size, rig.gain) == (2, 3)
