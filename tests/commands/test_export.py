from pathlib import Path

import torch
from torch.testing import assert_close

from tests.exporting.programs import built, estimates, expected
from torchipf.training import load_filter

MODEL = """
import torch, torchipf as ipf

def model():
    move = lambda x, u, dt: x + dt * u.sum(-1, True)
    noises = ipf.DiagonalNoise([0.5]), ipf.DiagonalNoise([2.0])
    return ipf.StateSpaceModel(move, lambda x: x, *noises, ipf.Gaussian([0.0], [1.0]))
"""


def test_a_checkpoint_brings_its_values_and_the_widths_of_its_inputs(torchipf):
    Path("cart.py").write_text(MODEL)
    u = torch.randn(60, 2, dtype=torch.float64)
    y = (0.5 * u.sum(-1, True) + 0.1 * torch.randn(60, 1)).cumsum(0) + 0.3 * torch.randn(60, 1)
    lines = [f"{t / 2},{y[t, 0]},{u[t, 0]},{u[t, 1]}" for t in range(60)]
    Path("log.csv").write_text("\n".join(["time,y,a,b", *lines]))
    columns = "data.observations=[y] data.inputs={u:[a,b]} data.time=time"
    torchipf(f"fit system=cart.py data.path=log.csv {columns} filter=ekf hydra.run.dir=run")

    printed = torchipf("export checkpoint=run/best.ckpt trust=true output=c").out
    assert "EKFBank" in printed and "y (1), u (2), dt (1)" in printed
    bank, dt = load_filter("run/best.ckpt", trust=True), torch.full_like(y, 0.5)
    wanted = expected(bank(y[None], {"u": u[None], "dt": dt[None]}))
    assert_close(estimates(built(Path("c").resolve()), y, u, dt), wanted, rtol=1e-5, atol=1e-5)


def test_a_particle_filter_is_refused(torchipf):
    assert "filter=ukf" in torchipf("export system=growth filter=uipf output=c", status=1).err
    assert not Path("c").exists()
