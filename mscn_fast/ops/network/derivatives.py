"""Autograd for the three passes: each one's backward is the next.

Autograd differentiates by the inputs alone. What the CPU engine keeps besides only spares the next pass
some products. A saved cos(u) that autograd took for a constant would make second derivatives silently wrong.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import are_piecewise_linear
from mscn_fast.core.operands import (
    COORDS,
    COTANGENT,
    CURVATURE,
    FORWARD,
    GRADIENT,
    HEAD_BIAS,
    SHIFTS,
    TARGETS,
    Request,
    split,
    spread,
    unflatten,
    with_cotangent,
)
from mscn_fast.ops.backends.cpu import NOTHING_KEPT, Kept
from mscn_fast.ops.network import library, nested, passes
from mscn_fast.ops.network.edges import Gradients, by_input, used_slots, without_zeros
from mscn_fast.ops.network.higher_orders import by_formulas, needs_formulas, third_derivative
from mscn_fast.ops.network.joint_backward import JointBackward, PendingPass
from mscn_fast.ops.network.speculation import Speculation


def _save(
    ctx: Any, request: Request, slots: Sequence[Tensor | None], kept: Kept = NOTHING_KEPT, token: Tensor | None = None
) -> None:
    ctx.request, ctx.build, ctx.count = request, kept.build, len(slots)
    ctx.takes_token = token is not None and request.order == GRADIENT
    ctx.speculation = ctx.joint = ctx.jet = ctx.on_no_gain = None
    ctx.save_for_backward(*slots, *kept[1:], token)  # so that autograd drops them when it is done
    ctx.set_materialize_grads(False)


def _next_pass(request: Request, values: Sequence[Any], used: list[int], cotangents: Sequence[Any]) -> PendingPass:
    first_bias = len(values) - len(unflatten(values).biases)
    wanted = {SHIFTS if slot >= first_bias else slot for slot in used}
    if request.order == FORWARD:
        slots = with_cotangent(values, cotangents[0])
    else:
        directions = {slot: x for slot, x in zip(request.wanted, cotangents, strict=True) if x is not None}
        slots = [*values, *(directions.get(slot) for slot in range(len(values)))]
        wanted = without_zeros(wanted, set(directions)) if request.prunes_zeros else wanted
    pools_shifts = request.order == GRADIENT and SHIFTS not in used
    return PendingPass(
        request._replace(order=request.order + 1, wanted=tuple(sorted(wanted)), pools_shifts=pools_shifts), slots
    )


def _results(ctx: Any, work: PendingPass, cotangents: Sequence[Any], token: Tensor | None) -> dict[int, Tensor]:
    """By slot. A slot is left out where another node will see to it."""
    request, slots, kept = work
    if ctx.joint is not None and request.order == CURVATURE and (now := ctx.joint.postpone(work)) is not None:
        return now
    results = None if ctx.speculation is None else ctx.speculation.gradients(request, slots)
    if results is None and needs_formulas(request, cotangents):
        results = by_formulas(ctx, request, slots)
    elif results is None:
        is_gradient = request.order == GRADIENT and not request.is_jet
        results = apply(request, slots, kept, token if is_gradient and COORDS in request.wanted else None)
        if is_gradient and internals.is_node_of(node := cast(Any, results[0].grad_fn), SirenPass):
            node.joint, node.jet, node.on_no_gain = ctx.joint, ctx.jet, ctx.on_no_gain
    return dict(zip(request.wanted, results, strict=True))


def _through_jet(ctx: Any, work: PendingPass, token: Tensor) -> tuple[dict[int, Tensor], Tensor | None] | None:
    """In the place of a curvature pass along the coordinates alone: the results, and the token's gradient."""
    (values, directions), wanted = split(work.request, work.slots), set(work.request.wanted)
    is_recorded, is_known = torch.is_grad_enabled(), ctx.jet.values is not None
    if directions[COORDS] is None or any(x is not None for x in directions[COORDS + 1 :]):
        return None
    if not (passes.is_plain(work.slots) and (is_recorded or is_known)):
        return None
    factors = token, values[COTANGENT], directions[COORDS]
    if wanted <= {COORDS, COTANGENT}:
        if ctx.on_no_gain is not None and are_piecewise_linear(work.request.activations):
            ctx.on_no_gain()  # plain PyTorch has nothing to do for their Hessian
        ctx.jet.compute(work.request, values, work.kept)
        return ctx.jet.along(*factors, wanted), None
    return None if is_recorded else (ctx.jet.along(*factors, wanted & {COTANGENT}), nested.by_token(*factors))


def _backward(ctx: Any, needed: Sequence[Any], cotangents: Sequence[Any]) -> tuple[Gradients, Tensor | None]:
    """The gradients of the slots, and of the token that the node took."""
    request, is_asked = ctx.request, any(cotangent is not None for cotangent in cotangents)
    joint = ctx.joint if request.order == FORWARD else None
    if is_asked:
        *values, angles, adjoints, tangents, token = ctx.saved_tensors
    elif joint and (postponed := joint.postponed()):  # an earlier backward run may have freed this node's tensors
        values, token = with_cotangent(postponed.slots[: ctx.count], None), None
    else:
        return [None] * ctx.count, None
    used, work, results, by_token = used_slots(ctx, values, needed), None, dict[int, Tensor](), None
    if used and is_asked:
        if request.is_last:
            return third_derivative(request, values, used, cotangents), None
        kept = Kept(ctx.build, angles, adjoints, tangents)
        if request.order == FORWARD and token is not None and cotangents[1] is not None:
            request, kept = request._replace(is_jet=True), ctx.jet.take_kept()
            used = [slot for slot in used if slot != HEAD_BIAS or cotangents[0] is not None]
            cotangents = [nested.as_cotangent(cotangents[1], cotangents[0])]
        work = _next_pass(request, values, used, cotangents)._replace(kept=kept)
        if ctx.takes_token and (found := _through_jet(ctx, work, token)) is not None:
            work, (results, by_token) = None, found
    if joint is not None:
        work, results = joint.run_postponed(work)
    if work is not None and work.request.wanted:
        for slot, result in _results(ctx, work, cotangents, token).items():
            results[slot] = results[slot] + result if slot in results else result
    return by_input(results, used, values) if results else [None] * len(values), by_token


class SirenPass(torch.autograd.Function):
    """For plain tensors. A Function with `setup_context` inspects its own signature at every call."""

    @staticmethod
    def forward(ctx: Any, prepared: passes.Pass, kept: Kept, token: Tensor | None, *slots: Any) -> tuple[Tensor, ...]:
        request = prepared.request
        may_keep = request.backend == "cpu" and not request.is_last
        keeps = may_keep and any(ctx.needs_input_grad) and not passes.saves_through_hooks()
        is_first = request.order == FORWARD and not request.is_jet
        # A pass that the engine may share among signals is better left as it is.
        may_merge = keeps and is_first and not _may_start_shared(slots)
        speculation = Speculation(prepared) if may_merge and slots[TARGETS] is not None else None
        if speculation is not None and (losses := speculation.losses(slots)) is not None:
            outputs = [losses]
        else:
            outputs, kept = prepared.after(kept, passes.present(slots), keeps)
        if is_first and (token := nested.token_for(slots, outputs[0])) is not None:
            outputs.append(token)
        _save(ctx, request, slots, kept if keeps else NOTHING_KEPT, token)
        ctx.speculation, ctx.jet = speculation, None if token is None else nested.Jet()
        ctx.joint = JointBackward(ctx) if may_merge and speculation is None else None
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        gradients, by_token = _backward(ctx, ctx.needs_input_grad[3:], cotangents)
        return None, None, by_token, *gradients


def _may_start_shared(slots: Sequence[Any]) -> bool:
    """A quick test that is true wherever csrc/cpu/shared_start.h applies, and seldom elsewhere."""
    shifts = slots[SHIFTS]
    return len(shifts) > 1 and slots[COORDS].ndim == 2 and torch.equal(shifts[0], shifts[-1])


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
        return None, *_backward(ctx, ctx.needs_input_grad[1:], cotangents)[0]


def _save_operator_inputs(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    ctx.present = inputs[-2]
    _save(ctx, *library.unpack(inputs))


def _operator_backward(ctx: Any, cotangents: Sequence[Tensor | None]) -> tuple[Any, ...]:
    *settings, needed = ctx.needs_input_grad
    gradients = _backward(ctx, spread(ctx.present, needed), cotangents)[0]
    # Autograd takes an empty list of integers for a list of tensors, and wants the same back.
    nothing: list[Any] = [[] if setting == [] else None for setting in settings]
    return *nothing, [gradient for gradient, here in zip(gradients, ctx.present, strict=True) if here]


torch.library.register_autograd(library.operator, _operator_backward, setup_context=_save_operator_inputs)


def apply(
    request: Request, slots: Sequence[Tensor | None], kept: Kept = NOTHING_KEPT, token: Tensor | None = None
) -> Sequence[Tensor]:
    """A differentiable pass. `slots` are the values, and for the curvature pass then the directions."""
    if torch.compiler.is_compiling():
        return library.operator(*library.pack(request, slots))
    if not passes.is_plain(slots):
        return TransformedSirenPass.apply(_Opaque(request), *slots)
    if torch.is_grad_enabled():
        return SirenPass.apply(passes.prepare_for(request, slots), kept, token, *slots)
    return passes.compute(request, slots, kept)[0]
