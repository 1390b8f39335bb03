"""NVIDIA's compiler takes the kernels of every shipped system, for an old GPU and a new one."""

import pytest

from scripts.cuda_kernels import ARCHITECTURES, SYSTEMS, bank_for, sources, usage
from torchipf.compiler.backends import nvidia

pytestmark = pytest.mark.skipif(nvidia.nvrtc() is None, reason="NVRTC is not installed")
# Their steps hold more numbers at once than a thread has registers.
LONG_STEPS = {"imu", "lorenz63"}


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_bank_compiles_and_a_short_step_stays_in_registers(system, record_property):
    kernel = next(sources(system, bank_for(system)))
    for architecture in ARCHITECTURES:
        used = usage(kernel, architecture)
        record_property(architecture, used._asdict())
        assert 0 < used.registers <= 255
        assert used.spills == 0 or system in LONG_STEPS


@pytest.mark.slow
@pytest.mark.parametrize(("system", "kind"), [("labyrinth", "ekf"), ("growth", "particles")])
def test_gradients_compile_for_a_thread_and_for_a_block(system, kind, record_property):
    _, kernel = sources(system, kind)
    assert kernel.per_block == (kind == "particles")
    for architecture in ARCHITECTURES:
        used = usage(kernel, architecture)
        record_property(architecture, used._asdict())
        assert used.spills == 0


def test_machine_code_is_cached_and_an_error_is_quoted(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    text = 'extern "C" __global__ void run(float* x) { *x = 1; }'
    first = nvidia.cubin(text, "sm_80", "a test")
    assert first.startswith(b"\x7fELF") and first == nvidia.compiled(text, "sm_80").cubin
    with pytest.raises(OSError, match='"y" is undefined'):
        nvidia.cubin(text.replace("*x = 1", "*y = 1"), "sm_80", "a test")
    monkeypatch.setattr(nvidia, "compiled", None)
    assert nvidia.cubin(text, "sm_80", "a test") == first
