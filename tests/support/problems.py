"""Random networks, and the comparison of a backend's derivatives with the float64 reference."""

import math
from typing import NamedTuple

import torch

from mscn_fast import ops
from mscn_fast.core.activations import FUNCTIONS, Activation
from mscn_fast.ops.network.activations import activate, derivatives_of

TOLERANCE = {"fp32": 1e-4, "tf32": 5e-3, "fp16": 5e-3, "bf16": 3e-2}
OPERATORS = ("gated_siren_layer", "siren", "siren_mse", "siren_mse_grad")


class Shape(NamedTuple):
    signals: int
    points: int
    inputs: int
    width: int
    depth: int
    channels: int
    own_coords: bool = False
    own_weights: bool = False
    scaled: bool = False

    def __str__(self):
        return "x".join(str(int(size)) for size in self)


def relative_error(actual, expected):
    assert actual.shape == expected.shape
    expected = expected.detach().cpu().double()
    difference = actual.detach().cpu().double() - expected
    return float(difference.square().mean().sqrt() / expected.square().mean().sqrt().clamp_min(1e-300))


def make_inputs(operator, shape, omega0=30.0, seed=0):
    """The operator's tensors as one flat list, in float32. Any scales come last."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(bound, *size):
        return (torch.rand(size, generator=generator) * 2 - 1) * bound

    signals, points, inputs, width, depth, channels = shape[:6]
    if operator == "gated_siren_layer":
        gate = uniform(1, signals, width) if shape.own_weights else uniform(1, width)
        weight = uniform(math.sqrt(6 / inputs) / omega0, width, inputs)
        offsets = uniform(1 / omega0, width), uniform(1 / omega0, signals, width)
        tensors = [uniform(1, signals, points, inputs), weight, *offsets, gate]
        return [*tensors, 1 + uniform(0.5, signals, width)] if shape.scaled else tensors
    own = (signals,) if shape.own_weights else ()
    weights = [uniform(10 / inputs / omega0, *own, width, inputs)]
    weights += [uniform(math.sqrt(6 / width) / omega0, *own, width, width) for _ in range(depth - 1)]
    weights += [uniform(math.sqrt(6 / width), *own, channels, width)]
    biases = [uniform(1 / omega0, *weight.shape[:-1]) for weight in weights]
    coords = uniform(1, signals, points, inputs) if shape.own_coords else uniform(1, points, inputs)
    targets = [] if operator == "siren" else [uniform(1, signals, points, channels)]
    tensors = [coords, *targets, *weights, *biases, uniform(1 / omega0, signals, depth, width)]
    return [*tensors, 1 + uniform(0.5, signals, depth, width)] if shape.scaled else tensors


def call(operator, tensors, omega0=30.0, **options):
    function = getattr(ops, operator)
    has_targets = operator not in ("siren", "siren_derivatives")
    if len(tensors) % 2 != has_targets:  # weights and biases pair off, so this is one tensor more
        *tensors, options["scales"] = tensors
    if operator == "gated_siren_layer":
        return function(*tensors, omega0, **options)
    leading = 1 + has_targets
    layers = tensors[leading:-1]
    half = len(layers) // 2
    return function(*tensors[:leading], layers[:half], layers[half:], tensors[-1], omega0, **options)


def derivatives(operator, tensors, omega0=30.0, only=None, **options):
    """The value, its gradient by every input, and that gradient's own along a random direction.

    `only` restricts the direction to one input.
    """
    generator = torch.Generator().manual_seed(1)

    def like(tensor):
        return (torch.rand(tensor.shape, generator=generator, dtype=torch.float32) + 0.25).to(tensor)

    tensors = [tensor.detach().requires_grad_() for tensor in tensors]
    value = call(operator, tensors, omega0, **options)
    cotangent = like(value).requires_grad_()
    twice = operator != "siren_mse_grad"
    first = torch.autograd.grad(value, tensors, cotangent, create_graph=twice)
    found = {"value": value} | {f"d{index}": gradient for index, gradient in enumerate(first)}
    if twice:
        chosen = first if only is None else [first[only]]
        along = sum((gradient * (like(gradient) - 0.6)).sum() for gradient in chosen)
        second = torch.autograd.grad(along, [*tensors, cotangent], materialize_grads=True)
        found |= {f"dd{index}": gradient for index, gradient in enumerate(second)}
    return found


def assert_matches_reference(operator, shape, backend, precision, device="cpu", omega0=30.0, only=None, **options):
    tensors = make_inputs(operator, shape, omega0)
    expected = derivatives(
        operator, [tensor.double() for tensor in tensors], omega0, only, backend="reference", **options
    )
    moved = [tensor.to(device) for tensor in tensors]
    actual = derivatives(operator, moved, omega0, only, backend=backend, precision=precision, **options)
    errors = {name: relative_error(actual[name], expected[name]) for name in expected}
    assert all(error <= TOLERANCE[precision] for error in errors.values()), errors


def shared_start(operator, shape, dtype, **options):
    """The value, its gradient by the shifts, and that gradient's own by all else but coordinates."""
    coords, *tensors, shifts = (x.to(dtype) for x in make_inputs(operator, shape))
    generator = torch.Generator().manual_seed(1)
    at = shifts[:1].repeat(shape.signals, 1, 1).requires_grad_()
    value = call(operator, [coords, *(x.requires_grad_() for x in tensors), at], **options)
    cotangent = torch.rand(value.shape, generator=generator).to(dtype).requires_grad_()
    (gradient,) = torch.autograd.grad(value, at, cotangent, create_graph=True)
    return value, gradient, *torch.autograd.grad(gradient, [*tensors, cotangent], shifts, materialize_grads=True)


# One of each number of axes, with fewer outputs than pairs of axes and with more.
JET_SHAPES = [
    Shape(1, 1, 1, 1, 1, 1),
    Shape(3, 70, 2, 20, 3, 1),
    Shape(2, 29, 2, 33, 2, 19, True, True),
    Shape(2, 31, 3, 17, 2, 2, True),
    Shape(1, 13, 4, 9, 2, 1),
]


def slope(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


def _nested_jet(tensors, **options):
    x = tensors[0].expand(len(tensors[-1]), -1, -1)
    outputs = call("siren", [x, *tensors[1:]], backend="reference", **options)
    slopes = torch.stack([slope(each, x) for each in outputs.unbind(2)], 2) + 0 * x.square().unsqueeze(2)
    hessians = torch.stack([slope(each, x) for each in slopes.flatten(2).unbind(2)], 2)
    return outputs, slopes, hessians.unflatten(2, slopes.shape[2:])


def assert_jet_matches_autograd(shape, backend, precision="fp32", device="cpu", **options):
    """The outputs, slopes and Hessians, and the gradient of a random sum of each by every tensor."""

    def with_gradients(jet, tensors):
        generator = torch.Generator().manual_seed(1)
        weights = [(torch.rand(x.shape, generator=generator) + 0.25).to(x) / 5**order for order, x in enumerate(jet)]
        return [*jet, *torch.autograd.grad(jet, tensors, weights)]

    exact = [x.double().requires_grad_() for x in make_inputs("siren", shape)]
    given = [x.to(device).requires_grad_() for x in make_inputs("siren", shape)]
    expected = with_gradients(_nested_jet(exact, **options), exact)
    actual = with_gradients(call("siren_derivatives", given, backend=backend, precision=precision, **options), given)
    errors = list(map(relative_error, actual, expected))
    assert all(error <= TOLERANCE[precision] for error in errors), errors


def assert_activation_keeps_its_error(name, backend, device="cpu", count=4001):
    """Through a network of one unit, whose jet and its gradient are the function and its three derivatives."""
    function, activation = FUNCTIONS[name], Activation(name, float(FUNCTIONS[name].default is not None))
    powers = torch.logspace(-30, 38, 137)
    u = torch.cat([torch.linspace(-2, 2, count), torch.linspace(-100, 100, count), powers, -powers])
    u = torch.cat([u[u.abs() <= function.reach], torch.tensor([torch.nan])])
    x, one = u[:, None].to(device).requires_grad_(), torch.ones(1, 1, device=device)
    network = [one, one], [0 * one[0]] * 2, 0 * one[None], 1.0
    jet = ops.siren_derivatives(x, *network, activation=activation, backend=backend)
    actual = [each.detach().cpu().flatten() for each in (*jet, torch.autograd.grad(jet[2].sum(), x)[0])]
    expected = activate(activation, u.double()), *derivatives_of(activation, u.double())
    errors = [((a - e).abs() / e.abs().clamp_min(1))[:-1].max() for a, e in zip(actual, expected, strict=True)]
    assert all(error <= function.error for error in errors) and actual[0][-1].isnan(), errors
