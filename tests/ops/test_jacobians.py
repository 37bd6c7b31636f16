"""The fused Jacobian and its normal equations, against autograd."""

import pytest
import torch
from jacobian_problems import SHAPES, assert_normal_equations, assert_rows_and_gradients, network, plain
from problems import relative_error

from mscn_fast.errors import BackendError
from mscn_fast.ops.network import jacobian_formulas, jacobians

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("threads", [1, 3])
def test_the_engine(build, shape, threads, set_threads):
    set_threads(threads)
    assert_rows_and_gradients(shape, "cpu")
    assert_normal_equations(shape, threads, "cpu")


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_reference(shape):
    assert_rows_and_gradients(shape, "reference")
    assert_normal_equations(shape, 2, "reference")


@pytest.mark.gpu
@pytest.mark.parametrize(("shape", "group"), [*zip(SHAPES, (1, 2, 1, 3), strict=True)], ids=str)
def test_triton(shape, group):
    pytest.importorskip("triton")
    assert_normal_equations(shape, group, "triton", DEVICE)


@pytest.mark.gpu
def test_a_wrong_kernel_fails_its_first_use_check(monkeypatch):
    kernels = pytest.importorskip("mscn_fast.kernels.jacobian")
    monkeypatch.setattr(jacobians.gpu, "checks_first_use", lambda device: True)
    monkeypatch.setattr(jacobians.gpu, "_faults", {})
    if DEVICE == "cpu":
        monkeypatch.setattr(torch.cuda, "synchronize", lambda device: None)
    assert_normal_equations(SHAPES[1], 1, "triton", DEVICE)
    jacobians.gpu._faults.clear()
    monkeypatch.setattr(kernels, "normal_equations", lambda *own: 1.01 * jacobian_formulas.normal_equations(*own))
    with pytest.raises(BackendError, match="first-use check"):
        assert_normal_equations(SHAPES[1], 1, "triton", DEVICE)


@pytest.mark.parametrize("slots", [[3, 2], [2, 2], [-1], [60]])
def test_the_engine_refuses_slots_that_it_cannot_trust(slots):
    weights, biases, coords, _ = network(*SHAPES[1])
    with pytest.raises(ValueError, match="slots must rise"):
        jacobians.by_shifts(weights, biases, 1.0, coords, torch.tensor(slots), "cpu")


@pytest.mark.parametrize("used", [slice(None), slice(40, 60, 3), slice(-2, None), slice(3, None, 7)], ids=str)
def test_the_jacobian_by_weights(used):
    weights, biases, coords, _ = network(2, 5, 3, 3, 11, slice(None))
    flat = torch.cat([tensor.detach().flatten() for tensor in (*weights, *biases)])

    def outputs(own):
        parts = own.split([tensor.numel() for tensor in (*weights, *biases)])
        return plain(
            [x.view_as(like) for x, like in zip(parts, weights, strict=False)], parts[4:], coords, torch.zeros(15)
        )[1]

    slots = torch.arange(len(flat))[used]
    found = jacobian_formulas.by_weights(weights, biases, 1.5, coords, slots)[1]
    assert relative_error(found, torch.func.jacfwd(outputs)(flat).flatten(0, 1)[:, slots]) < 1e-5
