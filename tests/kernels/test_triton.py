"""The Triton kernels: on a GPU where there is one, and otherwise in Triton's interpreter."""

import pytest
import torch
from problems import (
    JET_SHAPES,
    OPERATORS,
    TOLERANCE,
    Shape,
    assert_activation_keeps_its_error,
    assert_jet_matches_autograd,
    assert_matches_reference,
    call,
    derivatives,
    make_inputs,
    relative_error,
)

from mscn_fast.core.activations import FUNCTIONS

triton = pytest.importorskip("triton", reason="Triton is not installed")
from mscn_fast.kernels import problem, schedule  # noqa: E402
from mscn_fast.kernels.tiling import Tiling  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("poisoned_outputs", "fresh_plans", "quick_interpreter")]

ON_CHIP = [Shape(1, 1, 1, 1, 1, 1), Shape(3, 70, 2, 20, 3, 3), Shape(2, 37, 17, 100, 2, 19, True, True, True)]
WIDE = [Shape(2, 70, 2, 130, 2, 3), Shape(2, 19, 135, 20, 3, 170, True, True, True)]


@pytest.fixture(autouse=True)
def default_tiling(monkeypatch):
    """A second tiling would double the compiling. benchmarks/gpu_report.py checks every one."""
    monkeypatch.setenv("MSCN_AUTOTUNE", "0")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=["network", "layers"])
def path(request, monkeypatch):
    """Sends small shapes down either path, with several blocks along every axis of the layer kernels."""
    if request.param == "layers":
        monkeypatch.setattr(problem.Problem, "tilings", lambda self: [Tiling(64, 16, 16, 4, 2)])


@pytest.mark.parametrize("shape", ON_CHIP + WIDE, ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_and_two_derivatives(operator, shape):
    assert_matches_reference(operator, shape, "triton", "fp32", DEVICE)


@pytest.mark.parametrize("width", [256, 512])
@pytest.mark.slow
def test_the_papers_widths(width):
    assert_matches_reference("gated_siren_layer", Shape(1, 9, width, width, 1, 1), "triton", "bf16", DEVICE)


@pytest.mark.parametrize("precision", ["tf32", "bf16", "fp16"])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.slow
def test_tensor_core_precisions_at_omega_50(path, precision, scaled):
    assert_matches_reference(
        "siren_mse", Shape(2, 40, 2, 24, 3, 3, scaled=scaled), "triton", precision, DEVICE, omega0=50.0
    )


@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_fp16_neither_loses_nor_overflows_a_gradient(path, size):
    tensors = [x.to(DEVICE).requires_grad_() for x in make_inputs("siren_mse", Shape(1, 30, 2, 24, 3, 3), 50.0)]
    expected, actual = (
        torch.autograd.grad(call("siren_mse", tensors, 50.0, **options).sum() * size, tensors)
        for options in ({"backend": "reference"}, {"backend": "triton", "precision": "fp16"})
    )
    assert max(map(relative_error, actual, expected)) < TOLERANCE["fp16"]


@pytest.mark.slow
def test_second_derivative_of_each_input_alone(path):
    shape = Shape(2, 5, 3, 6, 2, 2, scaled=True)
    for index in range(len(make_inputs("siren_mse", shape))):
        assert_matches_reference("siren_mse", shape, "triton", "fp32", DEVICE, only=index)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("chunk_bytes", [pytest.param(1, marks=pytest.mark.slow), 200_000, schedule.CHUNK_BYTES])
@pytest.mark.slow
def test_chunks_and_repeatable_sums(path, deterministic, own, chunk_bytes, monkeypatch):
    shape = Shape(3, 135, 2, 9, 2, 3, own, own, own)
    with monkeypatch.context() as patch:
        patch.setattr(schedule, "CHUNK_BYTES", chunk_bytes)
        assert_matches_reference("siren_mse", shape, "triton", "fp32", DEVICE)
    if DEVICE == "cuda":  # the interpreter runs programs in order, so it always repeats
        tensors = [x.to(DEVICE) for x in make_inputs("siren_mse", shape._replace(points=50_000))]
        first, second = (derivatives("siren_mse", tensors, backend="triton") for _ in range(2))
        assert all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("shape", JET_SHAPES, ids=str)
def test_a_jet_and_its_gradient(shape):
    assert_jet_matches_autograd(shape, "triton", "fp32", DEVICE)


@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16"])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.slow
def test_a_jet_in_many_blocks_and_chunks(precision, own, monkeypatch):
    monkeypatch.setattr(problem.Problem, "tilings", lambda self: [Tiling(64, 16, 16, 4, 2)])
    monkeypatch.setattr(schedule, "CHUNK_BYTES", 1)
    shape = Shape(2, 70, 2, 20, 3, 19 if own else 2, own, own)
    assert_jet_matches_autograd(shape, "triton", precision, DEVICE, activation=["sine", ("softplus", 2.0), "tanh"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_activation_keeps_its_stated_error(name):
    assert_activation_keeps_its_error(name, "triton", DEVICE, count=201)


@pytest.mark.parametrize("operator", ["siren", "siren_mse"])
def test_each_layer_has_its_own_activation(path, operator):
    each = [("gaussian", 0.5), "silu", "sine", ("leaky-relu", 0.2), ("gaussian", 2.0)]
    assert_matches_reference(operator, Shape(2, 9, 2, 20, 5, 2, scaled=True), "triton", "fp32", DEVICE, activation=each)


def test_sine_keeps_its_stated_error():
    x = torch.cat([torch.linspace(-reach, reach, 1001) for reach in (4, 8192)]).to(DEVICE).view(1, -1, 1)
    zero = x.new_zeros(1)
    actual = call("gated_siren_layer", [x, zero[None] + 1, zero, zero[None], zero], 1.0, backend="triton")
    assert (actual - x.double().sin()).abs().max() < 3e-7


@pytest.mark.parametrize("precision", ["tf32", "bf16"])
def test_the_hardware_sine_gets_only_angles_for_which_its_error_is_bounded(monkeypatch, precision):
    x = torch.cat([torch.linspace(-reach, reach, 501) for reach in (4, 400, 1e5)]).to(DEVICE).view(1, -1, 1)
    angles, zero = [], x.new_zeros(1)
    if DEVICE == "cpu":
        from triton.runtime.interpreter import InterpreterBuilder

        def noting(builder, angle, sine=InterpreterBuilder.create_sin):
            angles.append(abs(angle.data).max())
            return sine(builder, angle)

        monkeypatch.setattr(InterpreterBuilder, "create_sin", noting)
    tensors = [x, zero[None] + 1, zero, zero[None], zero]
    actual = call("gated_siren_layer", tensors, 1.0, backend="triton", precision=precision)
    assert ((actual - x.double().sin()).abs() < 2e-6 + 1.2e-7 * x.abs()).all()  # the angle's own rounding
    assert DEVICE == "cuda" or 3 < max(angles) < 3.2


@pytest.mark.parametrize("chunk_bytes", [1, schedule.CHUNK_BYTES])
@pytest.mark.parametrize("own", [2, 3, 5, 6, 9], ids=["first", "hidden", "head", "bias", "head bias"])
@pytest.mark.slow
def test_one_layer_may_be_each_signals_own(path, own, chunk_bytes, monkeypatch):
    monkeypatch.setattr(schedule, "CHUNK_BYTES", chunk_bytes)
    shape = Shape(2, 9, 2, 6, 3, 2)
    tensors = make_inputs("siren_mse", shape)
    tensors[own] = make_inputs("siren_mse", shape._replace(own_weights=True))[own]
    expected = derivatives("siren_mse", [x.double() for x in tensors], backend="reference")
    actual = derivatives("siren_mse", [x.to(DEVICE) for x in tensors], backend="triton")
    assert max(relative_error(actual[name], expected[name]) for name in expected) < TOLERANCE["fp32"]


@pytest.mark.parametrize("precision", ["tf32", "bf16"])
def test_coordinates_and_outputs_keep_fp32_quality(path, precision):
    """One sine layer between a narrow input and the head has no product to round."""
    tensors = make_inputs("siren", Shape(2, 40, 3, 24, 1, 3))
    actual = call("siren", [x.to(DEVICE) for x in tensors], backend="triton", precision=precision)
    assert relative_error(actual, call("siren", [x.double() for x in tensors])) < 3e-5


@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16"])
def test_nan_stays_in_its_row(path, precision):
    coords, *rest = (x.to(DEVICE) for x in make_inputs("siren", Shape(2, 9, 2, 6, 3, 2)))
    coords[4, 1] = torch.nan
    outputs = call("siren", [coords, *rest], backend="triton", precision=precision)
    assert torch.equal(outputs.isnan(), coords.isnan().any(1)[:, None].expand_as(outputs))


def test_views_that_start_anywhere(path):
    tensors = [x.to(DEVICE) for x in make_inputs("siren_mse", Shape(2, 9, 16, 16, 2, 4))]
    moved = [torch.cat([x.new_zeros(1), x.flatten()])[1:].view_as(x) for x in tensors]
    plain, shifted = (derivatives("siren_mse", inputs, backend="triton") for inputs in (tensors, moved))
    assert all(torch.equal(plain[name], shifted[name]) for name in plain)
