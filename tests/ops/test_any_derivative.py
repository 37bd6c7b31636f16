"""What no kernel covers: `auto` takes it through plain PyTorch, at any size."""

import pytest
import torch
from problems import OPERATORS, Shape, assert_matches_reference, call, make_inputs, relative_error, slope
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacrev, jvp, vmap

from mscn_fast.ops.network import derivatives

LARGE = Shape(2, 1100, 2, 24, 3, 2)


@pytest.mark.parametrize("shape", [Shape(3, 20, 2, 9, 3, 2), Shape(2, 7, 17, 5, 2, 3, True, True, True)], ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_the_formulas_equal_autograd(monkeypatch, engine_calls, operator, shape):
    monkeypatch.setattr(derivatives, "needs_formulas", lambda *arguments: True)
    assert_matches_reference(operator, shape, "cpu", "fp32")
    if operator != "siren_mse_grad":
        for index in range(len(make_inputs(operator, shape))):
            assert_matches_reference(operator, shape, "cpu", "fp32", only=index)
    assert {order for order, *_ in engine_calls} == {int(operator == "siren_mse_grad")}


def laplacian(field, x):
    first = slope(field(x), x)
    return sum(slope(first[..., axis], x)[..., axis] for axis in range(2))


def forward_over_a_finished_forward(field, x):
    y = field(x)
    with forward_ad.dual_level():
        cotangent = forward_ad.make_dual(torch.ones_like(y), y.detach())
        return forward_ad.unpack_dual(torch.autograd.grad(y, x, cotangent, create_graph=True)[0]).tangent


def unforeseen(field, x):
    """The transform starts after the forward pass, so the curvature runs fused and is differentiated after all."""
    first = slope(field(x), x)
    return vmap(lambda v: torch.autograd.grad(first, x, v, create_graph=True)[0])(x[None])


DERIVATIVES = {
    "laplacian": laplacian,
    "helmholtz": lambda field, x: laplacian(field, x) + 40 * field(x).sum((0, 2)),
    "fourth": lambda field, x: laplacian(lambda at: laplacian(field, at), x),
    "jvp": lambda field, x: jvp(field, (x,), (torch.ones_like(x),))[1],
    "hessian": lambda field, x: hessian(lambda moved: field(x + moved).square().sum())(x.new_zeros(2)),
    "reverse twice": lambda field, x: jacrev(grad(lambda moved: field(x + moved).square().sum()))(x.new_zeros(2)),
    "forward over reverse": forward_over_a_finished_forward,
    "batched": lambda field, x: torch.autograd.functional.hessian(
        lambda moved: field(x + moved).square().sum(), x.new_zeros(2), create_graph=True, vectorize=True
    ),
    "unforeseen": unforeseen,
}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("name", DERIVATIVES)
def test_a_loss_on_it_trains(name, scaled):
    def gradients(dtype, backend):
        coords, *rest = (x.to(dtype).requires_grad_() for x in make_inputs("siren", LARGE._replace(scaled=scaled)))
        result = DERIVATIVES[name](lambda x: call("siren", [x, *rest], backend=backend), coords)
        return [result, *torch.autograd.grad(result.square().mean(), rest, materialize_grads=True)]

    assert max(map(relative_error, gradients(torch.float32, "auto"), gradients(torch.float64, "reference"))) < 1e-4


def test_two_derivatives_stay_fused_under_torch_func(engine_calls):
    *rest, shifts = make_inputs("siren_mse", LARGE)
    grad(lambda at: grad(lambda s: call("siren_mse", [*rest, s]).sum())(at).square().sum())(shifts)
    assert [order for order, *_ in engine_calls] == [0, 1, 2]
