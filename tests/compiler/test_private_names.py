"""A torch without its private names: one warning, and eager torch's right results."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchipf as ipf
from torchipf.runtime import internals

# torch needs these names itself, so it has them back once torchipf has looked for them.
WITHOUT_THEM = """
import warnings, pytest, torch

def assert_close(actual, expected):
    assert torch.allclose(actual, expected), actual

class Aten:
    def __getattr__(self, name):
        raise AttributeError(name)

with pytest.MonkeyPatch.context() as patch:
    for path in '''
        _C._is_tracing _C._are_functorch_transforms_active _C._len_torch_dispatch_stack
        _C._get_fp32_precision_getter _C._disabled_torch_function_impl _C._current_graph_task_id
        _C._autograd _C._has_storage _C.DisableTorchFunction _decomp utils._python_dispatch
        utils._pytree autograd.forward_ad._current_level autograd.Variable._execution_engine
    '''.split():
        patch.delattr("torch." + path)
    patch.setattr(torch.ops, "aten", Aten())
    import torchipf as ipf
    ipf.UKFBank

def level():
    noise, prior = ipf.DiagonalNoise([1.0]), ipf.Gaussian([0.0], [1.0])
    return ipf.EKFBank(ipf.StateSpaceModel(torch.clone, torch.clone, noise, [1.0], prior))

ipf.compiler.policy.PATIENCE = 0
y = torch.ones(1, 2, 1, requires_grad=True)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for bank in (level(), level()):
        means = bank(y).mean.flatten()
        assert_close(means, torch.tensor([2 / 3, 7 / 8]))
        assert_close(torch.autograd.grad(means[1], y)[0].flatten(), torch.tensor([1 / 4, 5 / 8]))
    bank = ipf.UKFBank(bank.model)
    first = torch.vmap(lambda y: bank.step(bank.initial_state(1), y)[1].mean)(y[:, :1])
    assert_close(first, torch.full((1, 1, 1), 2 / 3))
    assert "lacks" in bank.explain(y)
(warning,) = caught
print(warning.message)
"""


@pytest.mark.slow
def test_without_any_of_them_the_import_works_and_the_results_are_right():
    root = Path(ipf.__file__).parents[1]
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_THEM], text=True, cwd=root)
    assert "falls back to eager torch" in printed
    assert "torch._decomp.decomposition_table" in printed and "torch.ops.aten.roll" in printed


def test_this_torch_has_them_all():
    assert internals.lacking() is None


def test_a_filter_that_must_be_compiled_names_what_is_missing(monkeypatch):
    monkeypatch.setattr(internals, "_MISSING", [])
    monkeypatch.setattr(internals, "_announced", internals._announced.__wrapped__)
    internals.require("_C._gone")
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match=r"lacks torch\._C\._gone"):
        ipf.UKFBank(ipf.systems.lorenz63(), fuse=True)(torch.zeros(1, 1, 3))
