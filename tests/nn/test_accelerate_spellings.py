"""Coordinate networks as people write them: all their products run fused, and they give what they gave before."""

import copy

import pytest
import torch
from problems import TOLERANCE, relative_error, slope
from torch import nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm

import mscn_fast as mf

POINTS, WIDTH = 50, 12
FREQUENCIES = torch.linspace(-3, 3, 12).view(2, 6)


class Field(nn.Module):
    def __init__(self, layer, encode=lambda x: x, features=2, wrap=lambda linear: linear):
        super().__init__()
        torch.manual_seed(0)
        sizes = [(features, WIDTH), (WIDTH, WIDTH), (WIDTH, 2)]
        self.maps, self.layer, self.encode = nn.ModuleList(wrap(nn.Linear(*size)) for size in sizes), layer, encode

    def forward(self, *inputs):
        x = self.encode(*inputs)
        for linear in self.maps[:-1]:
            x = self.layer(x, linear)
        return self.maps[-1](x)


class Columns(Field):
    """Features come before points, as in GradNCP and in convolutions."""

    def forward(self, x):
        x = x[None].permute(0, 2, 1)
        for linear in self.maps[:-1]:
            x = torch.sin(3 * self.layer(x, linear))
        return self.layer(x, self.maps[-1]).permute(0, 2, 1)[0]


def then(activation):
    return lambda x, linear: activation(linear(x))


def finer(u):
    with torch.no_grad():
        scale = torch.abs(u) + 1
    return torch.sin(3 * scale * u)


def on_the_left(x, linear):
    x = torch.bmm(linear.weight[None], x)
    x += linear.bias[None, :, None]
    return x


def fourier(x):
    angles = 2 * torch.pi * x @ FREQUENCIES
    return torch.cat([torch.sin(angles), torch.cos(angles)], dim=-1)


MODULES = [
    nn.Tanh(),
    nn.Sigmoid(),
    nn.SiLU(),
    nn.Softplus(5),
    nn.GELU(),
    nn.GELU("tanh"),
    nn.ReLU(True),
    nn.LeakyReLU(),
]
MODELS = {
    **{str(module): lambda module=module: Field(then(module)) for module in MODULES},
    "cosine": lambda: Field(then(torch.cos)),
    "Gaussian": lambda: Field(then(lambda u: torch.exp(-((3 * u) ** 2) / 2))),
    "SiLU written out": lambda: Field(then(lambda u: u * torch.sigmoid(u))),
    "FINER": lambda: Field(then(finer)),
    "FINER with its whole gradient": lambda: Field(then(lambda u: ((u.abs() + 1) * u).sin())),
    "weight on the left": lambda: Columns(on_the_left),
    "convolution": lambda: Columns(lambda x, m: functional.conv1d(x, m.weight[..., None], m.bias)),
    "einsum": lambda: Columns(lambda x, m: torch.einsum("oi,bin->bon", m.weight, x) + m.bias[:, None]),
    "weight norm": lambda: Field(then(torch.tanh), wrap=weight_norm),
    "Fourier features": lambda: Field(then(torch.tanh), fourier, 12),
    "scaled inputs": lambda: Field(
        then(torch.tanh), lambda x: 2 * (x - torch.tensor([1, 2])) / torch.tensor([3, 4]) - 1
    ),
}


def fitting(model, x):
    return (model(x) - 1).square().mean()


def bending(model, x):
    u = model(x.requires_grad_())
    first = slope(u[:, 0] + u[:, 1] ** 2, x)
    return sum(slope(first[:, axis], x).square().mean() for axis in range(2)) + first.square().mean()


def assert_fused_and_equal(model, loss, engine_calls):
    x, fast = torch.rand(POINTS, 2) * 2 - 1, mf.accelerate(copy.deepcopy(model), backend="cpu")
    expected = torch.autograd.grad(loss(model, x.clone()), list(model.parameters()), materialize_grads=True)
    with torch.profiler.profile() as profile:
        actual = torch.autograd.grad(loss(fast, x.clone()), list(fast.parameters()), materialize_grads=True)
    assert max(map(relative_error, actual, expected)) < TOLERANCE["fp32"]
    products = [event.name for event in profile.events() if event.name.endswith(("mm", "convolution"))]
    assert not products and len(engine_calls) == (2 if loss is fitting else 6)


@pytest.mark.parametrize("loss", [fitting, bending])
@pytest.mark.parametrize("name", MODELS)
def test_a_spelling(engine_calls, name, loss):
    assert_fused_and_equal(MODELS[name](), loss, engine_calls)


def test_a_tensor_for_each_coordinate(engine_calls):
    def burgers(model, points):
        x, t = (each.clone().requires_grad_() for each in points.split(1, 1))
        u = model(x, t)[:, :1]
        along = slope(u, x)
        return (slope(u, t) + u * along - 0.01 * slope(along, x)).square().mean()

    model = Field(then(torch.tanh), lambda x, t: torch.cat([x, t], 1))
    x, fast = torch.rand(POINTS, 2), mf.accelerate(copy.deepcopy(model), backend="cpu")
    actual, expected = (torch.autograd.grad(burgers(each, x), list(each.parameters())) for each in (fast, model))
    assert max(map(relative_error, actual, expected)) < TOLERANCE["fp32"]
    assert [order for order, *_ in engine_calls] == [0, 1, 1, 0, 1]
