"""The Triton kernels: on a GPU where there is one, and otherwise in Triton's interpreter."""

import pytest
import torch
from problems import (
    OPERATORS,
    TOLERANCE,
    Shape,
    assert_matches_reference,
    call,
    derivatives,
    make_inputs,
    relative_error,
)

triton = pytest.importorskip("triton", reason="Triton is not installed")
from mscn_fast.kernels import launch, layers, tuning  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("poisoned_outputs")]

ON_CHIP = [Shape(1, 1, 1, 1, 1, 1), Shape(3, 70, 2, 20, 3, 3), Shape(2, 37, 17, 100, 2, 19, True, True)]
WIDE = [Shape(2, 70, 2, 130, 2, 3), Shape(2, 19, 35, 20, 3, 70, True, True)]


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=["network", "layers"])
def path(request, monkeypatch):
    """Sends small shapes down either path, the layer kernels in several chunks."""
    if request.param == "layers":
        monkeypatch.setattr(launch, "WIDEST_ON_CHIP", 0)
        monkeypatch.setattr(layers, "CHUNK_FLOATS", 1)


@pytest.mark.parametrize("shape", ON_CHIP + WIDE, ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_and_two_derivatives(operator, shape):
    assert_matches_reference(operator, shape, "triton", "fp32", DEVICE)


@pytest.mark.parametrize("width", [256, 512])
def test_the_papers_widths(width):
    assert_matches_reference("gated_siren_layer", Shape(1, 9, width, width, 1, 1), "triton", "bf16", DEVICE)


@pytest.mark.parametrize("precision", ["tf32", "bf16", "fp16"])
def test_tensor_core_precisions_at_omega_50(path, precision):
    assert_matches_reference("siren_mse", Shape(2, 40, 2, 24, 3, 3), "triton", precision, DEVICE, omega0=50.0)


@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_fp16_neither_loses_nor_overflows_a_gradient(path, size):
    tensors = [x.to(DEVICE).requires_grad_() for x in make_inputs("siren_mse", Shape(1, 30, 2, 24, 3, 3), 50.0)]
    expected, actual = (
        torch.autograd.grad(call("siren_mse", tensors, 50.0, **options).sum() * size, tensors)
        for options in ({"backend": "reference"}, {"backend": "triton", "precision": "fp16"})
    )
    assert max(map(relative_error, actual, expected)) < TOLERANCE["fp16"]


def test_second_derivative_of_each_input_alone(path):
    shape = Shape(2, 5, 3, 6, 2, 2)
    for index in range(len(make_inputs("siren_mse", shape))):
        assert_matches_reference("siren_mse", shape, "triton", "fp32", DEVICE, only=index)


@pytest.mark.parametrize("own", [False, True])
def test_chunks_and_private_sums(path, deterministic, own):
    shape = Shape(2, 135, 2, 9, 2, 3, own, own)
    assert_matches_reference("siren_mse", shape, "triton", "fp32", DEVICE)
    if DEVICE == "cuda":  # the interpreter runs programs in order, so it always repeats
        tensors = [x.to(DEVICE) for x in make_inputs("siren_mse", shape._replace(points=50_000))]
        first, second = (derivatives("siren_mse", tensors, backend="triton") for _ in range(2))
        assert all(torch.equal(first[name], second[name]) for name in first)


def test_sine_keeps_its_stated_error():
    x = torch.cat([torch.linspace(-reach, reach, 1001) for reach in (4, 8192)]).to(DEVICE).view(1, -1, 1)
    zero = x.new_zeros(1)
    actual = call("gated_siren_layer", [x, zero[None] + 1, zero, zero[None], zero], 1.0, backend="triton")
    assert (actual - x.double().sin()).abs().max() < 3e-7


def test_autotuning_tries_every_choice_and_leaves_the_sums_right(path, monkeypatch):
    timed = []

    def time_once(function, quantiles):
        function()
        timed.append(1)
        return [-len(timed)] * 3

    monkeypatch.setattr(tuning, "may_tune", lambda device: True)
    monkeypatch.setattr(triton.runtime.Autotuner, "do_bench", staticmethod(time_once))
    tuning.tuner.cache_clear()
    assert_matches_reference("siren_mse_grad", Shape(1, 40, 2, 20, 2, 3), "triton", "fp32", DEVICE)
    tuning.tuner.cache_clear()
    assert len(timed) >= 4


def test_choices_are_pruned_by_shared_memory():
    choices = tuning.layer_choices(4096, 512, 512, 2, "bf16")
    small, large = (tuning.fitting(choices, tuning.Device(1, kilobytes << 10)) for kilobytes in (99, 227))
    assert choices[0] in small
    assert set(small) < set(large)
