"""Networks for the fused Jacobian, and autograd's answers in float64."""

import itertools

import torch
from problems import relative_error

from mscn_fast.ops.network import jacobians

# Inputs, width, depth, channels, points, and which slots are used.
SHAPES = [
    (1, 1, 1, 1, 1, slice(None)),
    (2, 20, 3, 3, 70, slice(None)),
    (3, 64, 4, 1, 133, slice(1, None, 2)),
    (17, 70, 3, 19, 7, slice(75, 130, 3)),
]


def network(inputs, width, depth, channels, points, used):
    torch.manual_seed(0)
    sizes = [inputs, *[width] * depth, channels]
    weights = [
        (torch.randn(after, before) / before**0.5).requires_grad_() for before, after in itertools.pairwise(sizes)
    ]
    biases = [torch.randn(size, requires_grad=True) for size in sizes[1:]]
    return weights, biases, torch.rand(points, inputs), torch.arange(width * depth)[used]


def plain(weights, biases, coords, shifts):
    """The last sines and the outputs, in float64."""
    sines = coords.double()
    for weight, bias, shift in zip(weights, biases, shifts.view(len(weights) - 1, -1), strict=False):
        sines = (1.5 * (sines @ weight.double().T + bias + shift)).sin()
    return sines, sines @ weights[-1].double().T + biases[-1]


def by_autograd(weights, biases, coords, shifts):
    return torch.func.jacfwd(lambda own: plain(weights, biases, coords, own)[1])(shifts.double().flatten())


def assert_rows_and_gradients(shape, backend):
    weights, biases, coords, slots = network(*shape)
    zeros = torch.zeros(shape[1] * shape[2])
    found = jacobians.by_shifts(weights, biases, 1.5, coords, slots, backend)
    right = (
        plain(weights, biases, coords, zeros)[0],
        by_autograd(weights, biases, coords, zeros).flatten(0, 1)[:, slots],
    )
    adjoints = [torch.randn(part.shape) for part in found]
    found, right = ([*own, *torch.autograd.grad(own, [*weights, *biases[:-1]], adjoints)] for own in (found, right))
    assert max(map(relative_error, found, right)) < 2e-5


def assert_normal_equations(shape, group, backend, device="cpu"):
    weights, biases, _, slots = network(*shape)
    inputs, width, depth, channels, points, _ = shape
    coords, shifts, wanted = torch.rand(2, points * group, inputs), torch.randn(2, depth, width), torch.randn(2, points)
    mix = torch.randn(2, points * group, channels) * (torch.arange(points * group) % 5 < 3)[:, None]
    on_device = [coords.to(device), mix.to(device), *([x.to(device) for x in own] for own in (weights, biases))]
    found = jacobians.normal_equations(*on_device, shifts.to(device), 1.5, slots.to(device), wanted.to(device), backend)
    for signal in range(2):
        rows = (by_autograd(weights, biases, coords[signal], shifts[signal]) * mix[signal, ..., None]).sum(1)
        rows = torch.cat([rows.view(points, group, -1).sum(1)[:, slots], wanted[signal, :, None]], 1)
        assert relative_error(found[signal].cpu(), rows.T @ rows) < 2e-5
        assert relative_error(found[signal, -1, :-1].cpu(), rows[:, -1] @ rows[:, :-1]) < 2e-5
