"""Second derivatives by the coordinates, against nested autograd in float64."""

import pytest
import torch
from problems import JET_SHAPES, Shape, assert_jet_matches_autograd, call, make_inputs, relative_error, slope

import mscn_fast as mf
from mscn_fast.core.activations import FUNCTIONS
from mscn_fast.ops.backends import cpu

pytestmark = pytest.mark.usefixtures("poisoned_outputs", "fresh_plans")
WIDE = Shape(1, 700, 2, 40, 3, 1)


@pytest.mark.parametrize("shape", [*JET_SHAPES, WIDE, Shape(5, 100, 3, 130, 2, 2)], ids=str)
@pytest.mark.parametrize("build", cpu.BUILDS)
def test_every_build(monkeypatch, build, shape):
    monkeypatch.setenv(cpu.BUILD_VARIABLE, build)
    assert_jet_matches_autograd(shape, "cpu")
    if cpu.BUILDS[build] and shape.width > 1:
        assert_jet_matches_autograd(shape, "cpu", "bf16")


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("activation", [*FUNCTIONS, ["tanh", "sine", ("softplus", 3.0)]], ids=str)
def test_every_activation(backend, activation):
    assert_jet_matches_autograd(Shape(2, 50, 2, 35, 3, 2), backend, activation=activation)


def test_more_axes_than_the_kernels_take():
    assert_jet_matches_autograd(Shape(2, 9, 5, 8, 2, 1), "auto")
    with pytest.raises(mf.BackendError, match="up to 4 coordinates"):
        call("siren_derivatives", make_inputs("siren", Shape(2, 9, 5, 8, 2, 1)), backend="cpu")


def test_no_points():
    shapes = [x.shape for x in call("siren_derivatives", make_inputs("siren", Shape(2, 0, 2, 8, 2, 3)))]
    assert shapes == [(2, 0, 3), (2, 0, 3, 2), (2, 0, 3, 2, 2)]


def helmholtz(u, x):
    first = slope(u, x)
    return sum(slope(first[..., axis], x)[..., axis] for axis in range(x.shape[-1])) + 50 * u.sum((0, 2))


def squashed(u, x):
    """The cotangent of the network's outputs depends on the coordinates."""
    return helmholtz(u.tanh() * (1 - x.square().sum(-1, keepdim=True)), x)


def navier_stokes(u, x):
    firsts = [slope(u[..., channel], x) for channel in range(u.shape[-1])]
    return sum(u[0, :, 0] * each[:, 1] + slope(each[:, 0], x)[:, 1] / 30 for each in firsts)


def mixed_partial(u, x):
    return slope(slope(u, x)[:, 0], x)[:, 1]


def residual_gradients(residual, shape, dtype, **options):
    tensors = [x.to(dtype).requires_grad_() for x in make_inputs("siren", shape)]
    value = residual(call("siren", tensors, **options), tensors[0])
    return [value, *torch.autograd.grad(value.square().mean(), tensors, allow_unused=True)]


@pytest.mark.parametrize("shape", [WIDE, Shape(2, 70, 2, 33, 2, 3), Shape(2, 40, 3, 9, 2, 2, False, True)], ids=str)
@pytest.mark.parametrize("residual", [helmholtz, squashed, navier_stokes, mixed_partial])
def test_nested_autograd_takes_one_jet_and_one_way_down(engine_calls, residual, shape):
    actual = residual_gradients(residual, shape, torch.float32, backend="cpu")
    expected = residual_gradients(residual, shape, torch.float64, backend="reference")
    assert [x is None for x in actual] == [x is None for x in expected]
    assert max(relative_error(*pair) for pair in zip(actual, expected, strict=True) if pair[1] is not None) < 1e-4
    slopes, more = shape.channels if residual is navier_stokes else 1, shape.inputs * (residual is squashed)
    assert [order for order, *_ in engine_calls] == [0, *[1] * slopes, 0, *[1] * more, 1]


def test_the_budget_changes_no_bit(monkeypatch):
    monkeypatch.setattr("mscn_fast.ops.backends.budget._pool", None)
    results = []
    for megabytes in (300, 0.5, 0.3, 0):  # all is kept; some tangents; some angles; nothing
        mf.ops.set_memory_budget(megabytes)
        results.append(residual_gradients(helmholtz, WIDE, torch.float32, backend="cpu"))
    assert all(torch.equal(*pair) for result in results[1:] for pair in zip(result, results[0], strict=True))


def test_a_graph_can_be_walked_twice():
    tensors = [x.requires_grad_() for x in make_inputs("siren", WIDE)]
    loss = helmholtz(call("siren", tensors, backend="cpu"), tensors[0]).square().mean()
    first, second = (torch.autograd.grad(loss, tensors, retain_graph=True) for _ in range(2))
    assert all(map(torch.equal, first, second))


def test_a_gradient_outlives_the_graph_of_its_outputs():
    def gradient(frees):
        tensors = [x.requires_grad_() for x in make_inputs("siren", WIDE)]
        first = slope(outputs := call("siren", tensors, backend="cpu"), tensors[0])
        torch.autograd.grad(outputs.sum(), tensors[1], retain_graph=not frees)
        return torch.autograd.grad(first.square().sum(), tensors[1])[0]

    assert torch.equal(gradient(True), gradient(False))


def differentiated_twice(function, shifts):
    (first,) = torch.autograd.grad(function(shifts.requires_grad_()), shifts, create_graph=True)
    return torch.autograd.grad(first.square().sum(), shifts)[0]


TOOLS = {
    "twice": differentiated_twice,
    "grad": lambda function, shifts: torch.func.grad(function)(shifts),
    "vmap": lambda function, shifts: torch.vmap(torch.func.grad(function))(torch.stack([shifts, 2 * shifts])),
    "jvp": lambda function, shifts: torch.func.jvp(function, (shifts,), (shifts,))[1],
    "compile": lambda function, shifts: torch.autograd.grad(
        torch.compile(function, fullgraph=True, backend="aot_eager")(shifts.requires_grad_()), shifts
    )[0],
}


@pytest.mark.parametrize("tool", TOOLS)
def test_the_operator_among_other_tools(tool):
    def result(dtype, backend):
        coords, *layers, shifts = (x.to(dtype) for x in make_inputs("siren", Shape(2, 30, 2, 12, 2, 1)))
        network = coords, layers[:3], layers[3:]

        def bending(at):
            return mf.ops.siren_derivatives(*network, at, 30.0, activation="tanh", backend=backend)[2].square().mean()

        return TOOLS[tool](bending, shifts)

    assert relative_error(result(torch.float32, "auto"), result(torch.float64, "reference")) < 1e-4
