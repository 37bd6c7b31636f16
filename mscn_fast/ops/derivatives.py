"""Autograd for the three passes: each one's backward is the next.

Autograd differentiates by the inputs alone. What the CPU engine keeps besides only spares the next pass
some products. A saved cos(u) that autograd took for a constant would make second derivatives silently wrong.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from mscn_fast.operands import (
    COORDS,
    COTANGENT,
    CURVATURE,
    FORWARD,
    GRADIENT,
    HEAD,
    HEAD_BIAS,
    SHIFTS,
    Request,
    output_shapes,
    split,
    spread,
    unflatten,
)
from mscn_fast.ops import formulas, library, passes
from mscn_fast.ops.cpu import NOTHING_KEPT, Kept
from mscn_fast.ops.foresight import Demand

Gradients = list[Tensor | None]


def _save(ctx: Any, request: Request, slots: Sequence[Tensor | None], kept: Kept = NOTHING_KEPT) -> None:
    ctx.request, ctx.build, ctx.habit, ctx.guess = request, kept.build, None, None
    ctx.save_for_backward(*slots, kept.angles, kept.adjoints)  # so that autograd drops them when it is done
    ctx.set_materialize_grads(False)


def _will_be_used(node: Any) -> bool:
    try:
        return bool(torch._C._will_engine_execute_node(node))
    except RuntimeError:  # raised for a leaf that autograd.grad() was asked for
        return True


def _used_slots(ctx: Any, slots: Sequence[Tensor | None], needed: Sequence[bool | None]) -> list[int]:
    """Those whose gradient this backward run uses.

    `needs_input_grad` alone would have every inner step compute weight gradients and drop them.
    """
    present, edges = [slot for slot, tensor in enumerate(slots) if tensor is not None], ctx.next_functions
    if len(edges) != len(present) or torch._C._are_functorch_transforms_active():
        return [slot for slot in present if needed[slot]]
    return [slot for slot, edge in zip(present, edges, strict=True) if needed[slot] and _will_be_used(edge[0])]


def _by_input(results: dict[int, Any], used: Sequence[int], values: Sequence[Any]) -> Gradients:
    """Sums what signals share, and gives each bias its part of the shifts' gradient."""
    biases = unflatten(values).biases
    first_bias = len(values) - len(biases)
    if used[-1] >= first_bias and SHIFTS in results:
        by_unit, widths = results[SHIFTS].reshape(values[SHIFTS].shape[0], -1), [bias.shape[-1] for bias in biases]
        by_unit = by_unit.sum(0) if all(bias.ndim == 1 for bias in biases) else by_unit
        results = results | dict(enumerate(by_unit.split(widths, -1), first_bias))
    gradients: Gradients = [None] * len(values)
    for slot in results.keys() & used:
        gradient, may_be_shared = results[slot], slot in (COORDS, HEAD_BIAS) or slot >= first_bias
        gradients[slot] = gradient.sum(0) if may_be_shared and gradient.ndim > values[slot].ndim else gradient
    return gradients


def _without_zeros(wanted: set[int], moved: set[int]) -> set[int]:
    """Without targets the objective is linear in the head, and the head's bias multiplies only the cotangent."""
    if moved == {HEAD_BIAS}:
        return wanted & {COTANGENT}
    return wanted - ({HEAD, HEAD_BIAS} if moved <= {HEAD, HEAD_BIAS} else {HEAD_BIAS})


def _needs_formulas(request: Request, cotangents: Sequence[Tensor | None]) -> bool:
    """Whether the next pass's result will be differentiated in a way that no kernel covers."""
    if torch.compiler.is_compiling():
        return False
    if any(x is not None and torch._C._functorch.is_legacy_batchedtensor(x) for x in cotangents):  # is_grads_batched
        return True
    # torch.func records every backward pass, so there the mode says nothing; its depth was counted beforehand.
    is_recorded = torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active()
    return request.may_fall_back and (forward_ad._current_level >= 0 or (request.order == CURVATURE and is_recorded))


def _by_formulas(ctx: Any, request: Request, slots: Sequence[Any]) -> list[Tensor]:
    """A Laplacian asks for one curvature an axis. They share one graph of the lower passes, as autograd's do."""
    values, directions = split(request, slots)
    shared = None
    if request.order == CURVATURE and torch.is_grad_enabled():
        shared = ctx.formulas = getattr(ctx, "formulas", None) or formulas.at(values, request.omega0)
    results = formulas.evaluate(request, values, directions, shared)
    shapes = output_shapes(request, unflatten(passes.shapes_of(values)))
    return [values[COORDS].new_zeros(shape) if x is None else x for x, shape in zip(results, shapes, strict=True)]


def _third_derivative(request: Request, slots: Sequence[Any], used: list[int], cotangents: Sequence[Any]) -> Gradients:
    """For a curvature that ran fused, because nothing showed that it would be differentiated."""
    if not request.may_fall_back:
        raise RuntimeError('the fused backends stop at second derivatives; backend="auto" takes higher ones')

    def objective(*chosen: Tensor) -> Tensor:
        replaced = dict(zip(used, chosen, strict=True))
        results = formulas.evaluate(request, *split(request, [replaced.get(i, x) for i, x in enumerate(slots)]))
        pairs = zip(results, cotangents, strict=True)
        return sum(((x * y).sum() for x, y in pairs if x is not None and y is not None), slots[COORDS].new_zeros(()))

    gradients = torch.func.grad(objective, tuple(range(len(used))))(*(slots[slot] for slot in used))
    return spread([slot in used for slot in range(len(slots))], gradients)


def _guessed_gradients(ctx: Any, request: Request, slots: Sequence[Any]) -> Sequence[Tensor] | None:
    """Those that came with the losses, if they are the ones asked for. Autograd may change them, so they serve once."""
    can_serve = not torch.is_grad_enabled() and passes.is_plain(slots)
    demand = Demand(request.wanted, slots[COTANGENT]) if can_serve else None
    ctx.habit.observe(demand)
    guess, ctx.guess = ctx.guess, None
    return guess[1] if guess is not None and guess[0].equals(demand) else None


def _losses_with_guess(request: Request, slots: Sequence[Any], demand: Demand) -> tuple[Tensor, list[Tensor]]:
    slots = [*slots[:COTANGENT], demand.cotangent, *slots[COTANGENT + 1 :]]
    prepared = passes.prepare_for(request._replace(order=GRADIENT, wanted=demand.wanted), slots)
    *gradients, losses = prepared.with_losses(passes.present(slots), len(demand.cotangent))
    return losses, gradients


def _may_start_shared(slots: Sequence[Any]) -> bool:
    shifts = slots[SHIFTS]
    return len(shifts) > 1 and slots[COORDS].ndim == 2 and torch.equal(shifts[0], shifts[-1])


def _backward(ctx: Any, needed: Sequence[bool | None], cotangents: Sequence[Tensor | None]) -> Gradients:
    request, (*values, angles, adjoints) = ctx.request, ctx.saved_tensors
    used = _used_slots(ctx, values, needed)
    if not used or all(cotangent is None for cotangent in cotangents):
        return [None] * len(values)
    if request.order == CURVATURE:
        return _third_derivative(request, values, used, cotangents)
    first_bias = len(values) - len(unflatten(values).biases)
    wanted = {SHIFTS if slot >= first_bias else slot for slot in used}
    if request.order == FORWARD:
        slots = [*values[:COTANGENT], cotangents[0], *values[COTANGENT + 1 :]]
    else:
        directions = {slot: x for slot, x in zip(request.wanted, cotangents, strict=True) if x is not None}
        slots = [*values, *(directions.get(slot) for slot in range(len(values)))]
        wanted = _without_zeros(wanted, set(directions)) if request.prunes_zeros else wanted
    if not wanted:
        return [None] * len(values)
    pools_shifts = request.order == GRADIENT and SHIFTS not in used
    request = request._replace(order=request.order + 1, wanted=tuple(sorted(wanted)), pools_shifts=pools_shifts)
    results: Sequence[Tensor] | None = None if ctx.habit is None else _guessed_gradients(ctx, request, slots)
    if results is None and _needs_formulas(request, cotangents):
        results = _by_formulas(ctx, request, slots)
    elif results is None:
        results = apply(request, slots, Kept(ctx.build, angles, adjoints))
    return _by_input(dict(zip(request.wanted, results, strict=True)), used, values)


class SirenPass(torch.autograd.Function):
    """For plain tensors. A Function with `setup_context` inspects its own signature at every call."""

    @staticmethod
    def forward(ctx: Any, prepared: passes.Pass, kept: Kept, *slots: Tensor | None) -> tuple[Tensor, ...]:
        request = prepared.request
        # Whoever hooks saved tensors is saving memory, and a checkpoint must save the same tensors every time.
        is_hooked = torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
        keeps = request.order < CURVATURE and any(ctx.needs_input_grad) and not is_hooked
        habit = prepared.habit if keeps and prepared.habit and not _may_start_shared(slots) else None
        if demand := habit and habit.expect():
            losses, gradients = _losses_with_guess(request, slots, demand)
            _save(ctx, request, slots)
            ctx.habit, ctx.guess = habit, (demand, gradients)
            return (losses,)
        outputs, kept = prepared.after(kept, passes.present(slots), keeps)
        _save(ctx, request, slots, kept if keeps else NOTHING_KEPT)
        ctx.habit = habit
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *_backward(ctx, ctx.needs_input_grad[2:], cotangents)


class _Opaque:
    """torch.func would take a request apart as a tree of tuples."""

    def __init__(self, request: Request) -> None:
        self.request = request


class TransformedSirenPass(torch.autograd.Function):
    """For torch.func and modes. It also makes forward mode raise, where the operator would drop the tangent."""

    generate_vmap_rule = True

    @staticmethod
    def forward(held: _Opaque, *slots: Tensor | None) -> tuple[Tensor, ...]:
        return tuple(library.operator(*library.pack(held.request, slots)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        _save(ctx, inputs[0].request, inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *_backward(ctx, ctx.needs_input_grad[1:], cotangents)


def _save_operator_inputs(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    ctx.present = inputs[-2]
    _save(ctx, *library.unpack(inputs))


def _operator_backward(ctx: Any, cotangents: Sequence[Tensor | None]) -> tuple[Any, ...]:
    *settings, needed = ctx.needs_input_grad
    gradients = _backward(ctx, spread(ctx.present, needed), cotangents)
    # Autograd takes an empty list of integers for a list of tensors, and wants the same back.
    nothing: list[Any] = [[] if setting == [] else None for setting in settings]
    return *nothing, [gradient for gradient, here in zip(gradients, ctx.present, strict=True) if here]


torch.library.register_autograd(library.operator, _operator_backward, setup_context=_save_operator_inputs)


def apply(request: Request, slots: Sequence[Tensor | None], kept: Kept = NOTHING_KEPT) -> Sequence[Tensor]:
    """A differentiable pass. `slots` are the values, and for the curvature pass then the directions."""
    if torch.compiler.is_compiling():
        return library.operator(*library.pack(request, slots))
    if not passes.is_plain(slots):
        return TransformedSirenPass.apply(_Opaque(request), *slots)
    if torch.is_grad_enabled():
        return SirenPass.apply(passes.prepare_for(request, slots), kept, *slots)
    return passes.prepare_for(request, slots).after(kept, passes.present(slots), keeps=False)[0]
