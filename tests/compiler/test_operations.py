"""What people write compiles, and equals torch in value and gradient.

Each group is one observation function, whose pieces lie side by side, so that it compiles once.
"""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.routes import assert_routes_agree

SIZE = 6


def pointwise(x):
    a, b, unit = x[:, :2], x[:, 2:4], x[:, 4:].tanh()
    positive = a.square() + 0.1
    plain = "neg abs sign floor ceil round trunc frac exp expm1 exp2 sin cos tan sinh cosh atan"
    plain += " asinh erf erfc sigmoid relu sinc"
    return [
        *[getattr(torch, name)(a) for name in plain.split()],
        *[
            getattr(torch, name)(positive)
            for name in ["log", "log2", "log10", "log1p", "sqrt", "rsqrt", "lgamma"]
        ],
        *[unit.asin(), unit.acos(), unit.atanh(), (1 + positive).acosh(), a.deg2rad()],
        *[a + 2, 3 - a, a * b, a / positive, 2 / positive, a**3, positive**-1.5, 2**a, positive**b],
        *[
            a % 0.7,
            a.fmod(0.7),
            a.div(0.3, rounding_mode="floor"),
            a.atan2(b),
            a.hypot(b),
            a.copysign(b),
            a.logaddexp(b),
        ],
        *[a.maximum(b), a.minimum(b), a.clamp(-0.5, 0.5), a.clamp(min=b), a.clamp_max(0.2)],
        *[
            torch.where((a > 0) & ~(b > 0.5) | (a == b), a, 2.0),
            a.masked_fill(b < 0, 3),
            (a > b).float(),
        ],
        *[a.lerp(b, 0.3), a.addcmul(a, b, value=2), a.detach() * b, a.long() * b, a.data * a],
    ]


def activations(x):
    names = "silu gelu elu selu celu softplus mish leaky_relu relu6 hardtanh hardswish softsign"
    names += " logsigmoid tanhshrink"
    x = 3 * x[:, :3]
    return [
        *[getattr(functional, name)(x) for name in names.split()],
        *[functional.gelu(x, approximate="tanh"), functional.normalize(x, dim=-1)],
        *[
            x.softmax(-1),
            x.log_softmax(-1),
            x.logsumexp(-1),
            x.cumsum(-1),
            x.cumprod(-1),
            x.prod(-1),
        ],
        *[x.mean(-1), x.var(-1), x.std(-1), x.amax(-1), x.min(-1).values, x.argmax(-1)],
        *[x.norm(dim=-1), x.norm(p=1, dim=-1), (0 * x).norm(dim=-1), x.norm(p=math.inf, dim=-1)],
    ]


def movement(x):
    built = torch.zeros(len(x), 3, dtype=x.dtype)
    built[:, 0], built[:, 1:] = x[:, 5], x[:, :2].sin()
    built[:, 2] *= built[:, 0].clone()
    matrix = torch.eye(2, dtype=x.dtype).repeat(len(x), 1, 1)
    matrix[:, 0, 1] = x[:, 0]
    floored, changed = x.clone(), x.clone().mul_(2).add_(1)
    floored[floored < 0] = 0.5
    changed[:, [0, 3]] += 1
    return [
        *[built, matrix, floored, changed, x.roll(2, -1), x.flip(-1), x[:, ::2], x[:, [4, 0, 0]]],
        *[torch.stack(x.unbind(-1)[:2], -1), x.view(-1, 2, 3).mT, x.diff(dim=-1), x.repeat(1, 2)],
        *[
            x[:, :2].repeat_interleave(2, -1),
            x[:, :2].diag_embed(),
            x[:, torch.tensor([True, False] * 3)],
        ],
        *[functional.pad(x[:, None], (1, 2), mode) for mode in ("constant", "reflect", "circular")],
    ]


def algebra(x):
    a, b = x[:, :3], x[:, 3:]
    matrix = torch.eye(3, dtype=x.dtype).flip(0) * 3 + a[:, :, None] * b[:, None].sin()
    definite = matrix @ matrix.mT + torch.eye(3)
    root = torch.linalg.cholesky(definite)
    return [
        *[
            torch.linalg.cross(a, b),
            torch.einsum("ri,rij,rj->r", a, matrix, b),
            a @ torch.ones(3).to(x),
        ],
        *[
            torch.linalg.solve(matrix, b[:, :, None]),
            matrix.inverse(),
            matrix.det(),
            definite.logdet(),
        ],
        *[root, torch.cholesky_solve(b[:, :, None], root), torch.cdist(a[:, None], matrix)],
        torch.linalg.solve_triangular(root, b[:, None], upper=False, left=False),
    ]


class Tables(nn.Module):
    def __init__(self):
        super().__init__()
        self.heights, self.map = nn.Parameter(torch.randn(200)), nn.Parameter(torch.randn(9, 7))
        self.embedding = nn.Embedding(4, 3)
        self.register_buffer("knots", torch.linspace(-9, 9, 200))

    def forward(self, x):
        right = torch.searchsorted(self.knots, x[:, 0].contiguous()).clamp(1, 199)
        share = (x[:, 0] - self.knots[right - 1]) / (self.knots[right] - self.knots[right - 1])
        row, column = (3 * x[:, 1:3]).floor().long().clamp(-7, 6).unbind(-1)
        kind = torch.bucketize(x[:, 3].contiguous(), torch.tensor([-0.5, 0, 0.5]).to(x))
        return [
            self.heights[right - 1].lerp(self.heights[right], share),
            *[
                self.map[row, column],
                functional.grid_sample(
                    self.map[None, None], x[None, None, :, :2], align_corners=True
                ),
                self.map[row],
                self.embedding(kind),
                x.gather(1, kind[:, None]),
            ],
            x[torch.arange(len(x)), kind],
        ]


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        self.wide = nn.Sequential(
            nn.Linear(SIZE, 37), nn.LayerNorm(37), nn.PReLU(), nn.Linear(37, 2)
        )
        self.convolution = nn.Conv1d(2, 4, 3, stride=2, padding=2, dilation=2, groups=2)
        self.image, self.cell = nn.Conv2d(1, 2, 2, padding=1), nn.GRUCell(2, 4)
        self.generator = nn.Parameter(torch.randn(SIZE, SIZE) / 4)

    def forward(self, x):
        return [
            *[self.wide(x), self.convolution(x.view(-1, 2, 3)), self.image(x.view(-1, 1, 2, 3))],
            *[self.cell(x[:, :2], x[:, 2:]), x @ torch.linalg.matrix_exp(self.generator)],
        ]


class Shipped(nn.Module):
    def __init__(self):
        super().__init__()
        convolution = ipf.nn.ConvolutionField(1, (5,))
        self.step = ipf.nn.RK4(ipf.nn.Corrected(ipf.nn.QuadraticField(1), convolution), 0.1)
        self.noise = ipf.nn.VaryingNoise([1.0, 2.0], ipf.nn.MLP(SIZE, 2, (8,)))
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=0.3)

    def forward(self, x):
        return [self.step(x), self.noise(x), self.step.field.correction.jacobian(x)]


GROUPS = {f.__name__: lambda f=f: f for f in (pointwise, activations, movement, algebra)}
GROUPS |= {kind.__name__: lambda kind=kind: kind().double() for kind in (Tables, Layers, Shipped)}


def observed(pieces, x, fuse):
    """The pieces at the states x (batch, time, n), through a simulation without noise."""

    def observation(x):
        return torch.cat([piece.reshape(len(x), -1).to(x.dtype) for piece in pieces(x)], -1)

    size, width = x.shape[-1], observation(x[0]).shape[-1]
    zeros = [x.new_zeros(count) for count in (size, width)]
    model = ipf.StateSpaceModel(
        lambda x, u: u, observation, *zeros, ipf.Gaussian(zeros[0], zeros[0])
    )
    return ipf.simulate(model, x.shape[1], len(x), inputs={"u": x}, fuse=fuse)


@pytest.mark.slow
@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize("batch_size", [1, 5])
def test_the_routes_agree(name, batch_size):
    pieces = GROUPS[name]()
    x = torch.randn(batch_size, 20, SIZE, dtype=torch.float64, requires_grad=True)
    parameters = list(pieces.parameters()) if isinstance(pieces, nn.Module) else []
    assert_routes_agree(lambda fuse, _: observed(pieces, x, fuse), [x, *parameters])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_vector_functions_are_good_to_the_last_places(dtype):
    names = [
        "exp",
        "expm1",
        "log",
        "log1p",
        "sin",
        "cos",
        "tanh",
        "sigmoid",
        "sqrt",
        "floor",
        "round",
    ]
    info = torch.finfo(dtype)
    sizes = torch.logspace(
        math.log10(info.tiny) - 3, math.log10(info.max) - 1, 2000, dtype=torch.float64
    )
    usual = torch.randn(4000, dtype=torch.float64) * torch.logspace(-1, 4, 4000)
    x = torch.cat([sizes, -sizes, usual, torch.tensor([0, 0.5, 1.5, -1.0] * 2)]).to(dtype)

    def pieces(x):
        return [getattr(torch, name)(x).nan_to_num(7, 8, 9) for name in names]

    found = observed(pieces, x.view(8, -1, 1), True).observations.flatten(0, 1)
    for name, column, exact in zip(names, found.T, pieces(x.double()), strict=True):
        exact = exact.to(dtype).nan_to_num(7, 8, 9)
        # Near a zero of the sine, what counts is the error beside its argument's own rounding.
        least = 4 * info.eps if name in ("sin", "cos") else 4 * info.tiny
        assert_close(
            column,
            exact,
            rtol=4 * info.eps,
            atol=least,
            msg=lambda text, name=name: f"{name}: {text}",
        )
