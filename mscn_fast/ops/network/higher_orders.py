"""The derivatives that no kernel covers, in plain PyTorch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.operands import COORDS, CURVATURE, Request, output_shapes, split, spread, unflatten
from mscn_fast.ops.network import formulas, passes
from mscn_fast.ops.network.edges import Gradients


def needs_formulas(request: Request, cotangents: Sequence[Tensor | None]) -> bool:
    """Whether the next pass's result will be differentiated in a way that no kernel covers."""
    if torch.compiler.is_compiling():
        return False
    if any(x is not None and internals.is_batched_gradient(x) for x in cotangents):  # is_grads_batched
        return True
    # torch.func records every backward pass, so there the mode says nothing; its depth was counted beforehand.
    is_recorded = torch.is_grad_enabled() and not internals.are_transforms_active()
    return request.may_fall_back and (internals.dual_level() >= 0 or (request.is_last and is_recorded))


def by_formulas(ctx: Any, request: Request, slots: Sequence[Any]) -> list[Tensor]:
    """A Hessian asks for one curvature an axis. They share one graph of the lower passes, as autograd's do."""
    values, directions = split(request, slots)
    shared = None
    if ctx.on_no_gain is not None:
        ctx.on_no_gain()
    if request.order == CURVATURE and torch.is_grad_enabled():
        shared = ctx.formulas = getattr(ctx, "formulas", None) or formulas.at(request, values)
    results = formulas.evaluate(request, values, directions, shared)
    shapes = output_shapes(request, unflatten(passes.shapes_of(values)))
    return [values[COORDS].new_zeros(shape) if x is None else x for x, shape in zip(results, shapes, strict=True)]


def third_derivative(request: Request, slots: Sequence[Any], used: list[int], cotangents: Sequence[Any]) -> Gradients:
    """For a last pass that ran fused, because nothing showed that it would be differentiated."""
    if not request.may_fall_back:
        raise RuntimeError('the fused backends stop at second derivatives; backend="auto" takes higher ones')

    def objective(*chosen: Tensor) -> Tensor:
        replaced = dict(zip(used, chosen, strict=True))
        results = formulas.evaluate(request, *split(request, [replaced.get(i, x) for i, x in enumerate(slots)]))
        pairs = zip(results, cotangents, strict=True)
        return sum(((x * y).sum() for x, y in pairs if x is not None and y is not None), slots[COORDS].new_zeros(()))

    gradients = torch.func.grad(objective, tuple(range(len(used))))(*(slots[slot] for slot in used))
    return spread([slot in used for slot in range(len(slots))], gradients)
