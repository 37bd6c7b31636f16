"""Autograd for the three passes: each one's backward is the next.

Nothing but the inputs is saved. A saved cos(u) would be a constant to autograd, and second
derivatives through it would be silently wrong.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.ops import library
from mscn_fast.ops.library import SETTINGS
from mscn_fast.ops.operands import COORDS, SLOTS, Operands


def _save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    ctx.settings, ctx.produced = inputs[:3], inputs[3]
    ctx.save_for_backward(*inputs[SETTINGS:])
    ctx.set_materialize_grads(False)


def _will_be_used(node: Any) -> bool:
    try:
        return bool(torch._C._will_engine_execute_node(node))
    except RuntimeError:  # raised for a leaf that autograd.grad() was asked for
        return True


def _wanted(ctx: Any, operands: Sequence[Tensor | None]) -> int:
    """A bit for each slot whose gradient this backward run uses.

    `needs_input_grad` alone would have every inner step compute weight gradients and drop them.
    """
    needed = ctx.needs_input_grad[SETTINGS:]
    present = [slot for slot, tensor in enumerate(operands) if tensor is not None]
    edges = ctx.next_functions
    if len(edges) != len(present) or torch._C._are_functorch_transforms_active():
        return sum(1 << slot for slot in present if needed[slot])
    return sum(1 << slot for slot, edge in zip(present, edges, strict=True) if needed[slot] and _will_be_used(edge[0]))


def _as_input_gradients(outputs: Sequence[Tensor], wanted: int, coords: Tensor) -> tuple[Tensor | None, ...]:
    gradients = [output if wanted >> slot & 1 else None for slot, output in enumerate(outputs)]
    if wanted >> COORDS & 1:
        gradients[COORDS] = outputs[COORDS].sum_to_size(coords.shape)
    return (None,) * SETTINGS + tuple(gradients)


def _forward_backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
    if cotangent is None:
        return (None,) * (SETTINGS + SLOTS)
    operands = Operands(*ctx.saved_tensors)
    wanted = _wanted(ctx, operands)
    operands = operands._replace(top=cotangent) if operands.top is None else operands._replace(loss_weight=cotangent)
    return _as_input_gradients(gradient(*ctx.settings, wanted, *operands), wanted, operands.coords)


def _gradient_backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
    operands = Operands(*ctx.saved_tensors)
    wanted = _wanted(ctx, operands)
    directions = [cotangent if ctx.produced >> slot & 1 else None for slot, cotangent in enumerate(cotangents)]
    return _as_input_gradients(curvature(*ctx.settings, wanted, *operands, *directions), wanted, operands.coords)


def _curvature_backward(ctx: Any, *cotangents: Tensor | None) -> None:
    raise RuntimeError('the fused backends stop at second derivatives; pass backend="reference" for higher ones')


def _differentiable(name: str, operator: Any, backward: Callable[..., Any]) -> Callable[..., Any]:
    """Compilers want the formula on the operator; torch.func wants an autograd.Function.

    The Function also makes forward-mode differentiation raise, where the operator would drop the tangent.
    """
    torch.library.register_autograd(operator, backward, setup_context=_save)
    members = {
        "generate_vmap_rule": True,
        "forward": staticmethod(lambda *arguments: operator(*arguments)),
        "setup_context": staticmethod(_save),
        "backward": staticmethod(backward),
    }
    function: Any = type(name, (torch.autograd.Function,), members)

    def call(*arguments: Any) -> Any:
        return operator(*arguments) if torch.compiler.is_compiling() else function.apply(*arguments)

    return call


forward = _differentiable("SirenForward", library.forward, _forward_backward)
gradient = _differentiable("SirenGradient", library.gradient, _gradient_backward)
curvature = _differentiable("SirenCurvature", library.curvature, _curvature_backward)
