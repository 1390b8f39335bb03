"""An exported bank compiles without a warning, and gives what Python gives."""

import math
import re
import shutil
import subprocess

import pytest
import torch
from scipy.io import loadmat
from torch import nn
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.own_filters import ByCovariance, CubatureBank, InflatedBank, IteratedEKF
from tests.compiler.random_models import Case
from tests.exporting.programs import STRICT, answer, built, estimates, expected
from tests.textbook import scalar, with_gaps
from torchipf import spaces
from torchipf.files import FileError, read_sequences


def assert_equals_python(bank, folder, y, inputs, tolerance=1e-9, compilers=("cc",), prior=None):
    widths = {name: value.shape[-1] for name, value in inputs.items()}
    columns = ipf.export(bank, folder, inputs=widths, prior=prior).columns
    wanted = expected(bank(y, inputs, prior=prior))
    for compiler in compilers:
        program = built(folder, compiler, "-O2" if len(compilers) > 1 else "-O0")
        found = estimates(program, y[0], *[inputs[name][0] for name, _ in columns[1:]])
        assert_close(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "bank", "n", "m"),
    [
        (0, ipf.UKFBank, 2, 3),
        (1, ipf.EKFBank, 3, 1),
        (2, ipf.UKFBank, 19, 5),
        (3, ipf.EKFBank, 9, 18),
        (4, CubatureBank, 3, 2),
        (5, InflatedBank, 2, 2),
        (6, IteratedEKF, 2, 1),
        (7, ByCovariance, 2, 1),
    ],
)
def test_random_models_with_gaps_and_inputs(tmp_path, seed, bank, n, m):
    case = Case(seed, n, m, 1, torch.float64)
    y, inputs, _ = case.arguments
    bank = bank(case.model, huber=1.0 if seed % 2 else None, fuse=False)
    assert_equals_python(bank, tmp_path, y.detach(), {"u": inputs["u"].detach()})


def test_a_network_a_table_a_bound_and_a_pose(tmp_path):
    network, table = nn.Sequential(nn.Linear(4, 24), nn.Tanh(), nn.Linear(24, 3)), torch.randn(40)
    knots = torch.linspace(0, 1, 40)

    def move(x, w, speed):
        pose = spaces.SE2.compose(x[:, :3], spaces.SE2.exp(speed * (0.1 * network(x) + w)))
        return torch.cat([pose, 0.9 * x[:, 3:]], -1)

    def see(x, beacon):
        level = table[torch.searchsorted(knots, x[:, 3:].contiguous())] * 0.01 + x[:, 3:]
        return torch.cat([(x[:, :2] - beacon).norm(dim=-1, keepdim=True), level], -1)

    model = ipf.StateSpaceModel(
        move,
        see,
        ipf.NonAdditive(ipf.DiagonalNoise([0.01] * 3)),
        [0.1, 0.05],
        ipf.Gaussian([0, 0, 3.0, 0.9], [1, 1, 0.1, 0.04]),
        state_space=spaces.Product(spaces.SE2(), spaces.Interval(0, 1)),
    ).double()
    network.double()
    table, knots, y = table.double(), knots.double(), with_gaps(1, 12, 2).double().abs()
    inputs = {"beacon": torch.randn(1, 12, 2).double(), "speed": torch.rand(1, 12, 1).double()}
    y[0, 4] = inputs["beacon"][0, 4] = math.nan
    assert_equals_python(ipf.UKFBank(model, fuse=False), tmp_path, y, inputs, 1e-7)


def labyrinth(find):
    wheels, anchor = ["wheel_1", "wheel_2"], ["anchor_x", "anchor_y"]
    columns = {"observations": ["range"], "inputs": {"wheels": wheels, "anchor": anchor}}
    log = read_sequences(find("labyrinth_uwb.csv"), time="time", **columns)
    inputs = {name: values[None] for name, values in log.inputs.items()}
    return ipf.UKFBank(ipf.systems.labyrinth().double(), fuse=True), log.y[None], inputs, None


def imu(find):
    log = loadmat(next(find("broad").glob("05_*.mat")))
    sensors = [
        torch.from_numpy(log[f"imu_{name}"][:15_000]).double()[None]
        for name in ("gyr", "acc", "mag")
    ]
    return ipf.EKFBank(ipf.systems.imu().double(), fuse=True), *ipf.systems.imu_rows(
        *sensors, dt=0.0035
    )


@pytest.mark.slow
@pytest.mark.parametrize("real", [labyrinth, imu])
def test_real_logs_under_gcc_and_clang(tmp_path, shared_data, real):
    bank, y, inputs, prior = real(shared_data)
    compilers = [name for name in ("gcc", "clang") if shutil.which(name)] or ["gcc"]
    with torch.no_grad():
        assert_equals_python(bank, tmp_path, y, inputs, 1e-7, compilers, prior)


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="no compiler for a Cortex-M4")
def test_for_a_cortex_m4_it_needs_only_libm_in_single_precision(tmp_path):
    ipf.export(ipf.UKFBank(ipf.systems.labyrinth()), tmp_path, inputs={"anchor": 2})
    chip = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
    subprocess.run(
        ["arm-none-eabi-gcc", *STRICT, *chip, "-c", "filter.c"], cwd=tmp_path, check=True
    )
    symbols = subprocess.check_output(["arm-none-eabi-nm", "filter.o"], cwd=tmp_path, text=True)
    assert not re.findall(r" [bBdD] ", symbols)
    needed = set(re.findall(r" U (\w+)", symbols)) - {"memcpy", "memset"}
    assert needed and all(
        hasattr(math, name.removesuffix("f")) or name == "rintf" for name in needed
    )


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    """x' = x + u + w and y = x + v, with every variance 1."""
    folder = tmp_path_factory.mktemp("export")
    ipf.export(ipf.EKFBank(scalar(dynamics=lambda x, u: x + u)), folder, name="walk")
    return built(folder)


def test_the_program_reads_and_prints_a_line_for_each_time_step(program):
    run = answer(program, "1,0\r\n\n nan , 2")
    rows = [list(map(float, line.split(","))) for line in run.stdout.splitlines()]
    assert rows == [
        pytest.approx([2 / 3, (2 / 3) ** 0.5]),
        pytest.approx([2 + 2 / 3, (5 / 3) ** 0.5]),
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1", "the count of columns is not 2"),
        ("1,2,3", "the count of columns is not 2"),
        ("y,u", "no number in column 1"),
        ("inf,0", "an infinite number in column 1"),
        ("1,nan", "the line needs the input in column 2"),
        ("1," + "0" * 1000, "more characters than"),
    ],
    ids=range(6),
)
def test_the_program_names_a_bad_line(program, line, message):
    run = answer(program, f"1,0\n{line}\n")
    assert (run.returncode, len(run.stdout.splitlines())) == (1, 1)
    assert run.stderr.startswith(f"line 2: {message}")


def test_widths_are_found_by_trying_the_model(tmp_path):
    def move(x, u, gain, dt, wind=0):
        return gain * x + dt * torch.stack([u[:, 0], u[:, 2]], -1) + wind

    prior = ipf.Gaussian([0.0, 0], [1.0, 1])
    model = ipf.StateSpaceModel(move, lambda x, beacon: x - beacon, [1.0, 1], [1.0, 1], prior)
    with pytest.warns(UserWarning, match="also runs with") as guesses:
        columns = ipf.export(ipf.EKFBank(model), tmp_path).columns
    assert columns == [("y", 2), ("u", 3), ("gain", 1), ("dt", 1), ("beacon", 2)]
    assert len(guesses) == 2


def test_a_users_names_reach_the_source_only_as_identifiers(tmp_path):
    names = ["a*/ #error\n", "A*/ #error\n", "größe"]
    model = scalar(dynamics=lambda x, **inputs: x + sum(inputs.values()))
    ipf.export(ipf.UKFBank(model), tmp_path, inputs=dict.fromkeys(names, 1))
    macros = re.findall(r"FILTER_INPUT_(\S+) (\d)", (tmp_path / "filter.h").read_text("ascii"))
    assert macros == [("A_ERROR_", "0"), ("A_ERROR__1", "1"), ("GR_E", "2")]
    assert answer(built(tmp_path), "nan,1,2,4\n").stdout.startswith("7,")
    with pytest.raises(ValueError, match="must be an identifier"):
        ipf.export(ipf.UKFBank(scalar()), tmp_path, name="../x")


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda x: torch.special.bessel_j0(x), "bessel_j0"),
        (lambda x: torch.from_numpy(x.detach().numpy()), "numpy"),
    ],
)
def test_what_cannot_be_exported_is_recompiled_by_name(tmp_path, dynamics, message):
    with pytest.raises(ValueError, match=f"cannot be exported: dynamics .*{message}"):
        ipf.export(ipf.UKFBank(scalar(dynamics=dynamics)), tmp_path)
    assert not any(tmp_path.iterdir())


def test_only_an_earlier_export_is_replaced(tmp_path):
    bank = ipf.UKFBank(scalar())
    ipf.export(bank, tmp_path)
    ipf.export(bank, tmp_path)
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(FileError, match=r"main\.c: no export wrote"):
        ipf.export(bank, tmp_path)
    assert (tmp_path / "main.c").read_text() == "mine"


def test_a_bank_that_reports_another_mean_is_refused(tmp_path):
    class Shifted(ipf.UKFBank):
        def summarise(self, state, covariance):
            return super().summarise(state, covariance)._replace(mean=state.mean + 1)

    with pytest.raises(ValueError, match="another mean than that of its state"):
        ipf.export(Shifted(scalar()), tmp_path)
