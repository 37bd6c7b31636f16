"""Between an autograd node's edges and a pass's slots: which gradients are needed, and whose they are."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.operands import COORDS, COTANGENT, HEAD, HEAD_BIAS, SHIFTS, unflatten

Gradients = list[Tensor | None]


def will_be_used(node: Any) -> bool:
    try:
        return bool(internals.will_execute(node))
    except RuntimeError:  # raised for a leaf that autograd.grad() was asked for
        return True


def used_slots(ctx: Any, slots: Sequence[Tensor | None], needed: Sequence[bool | None]) -> list[int]:
    """Those whose gradient this backward run uses.

    `needs_input_grad` alone would have every inner step compute weight gradients and drop them.
    """
    present, edges = [slot for slot, tensor in enumerate(slots) if tensor is not None], ctx.next_functions
    edges = edges[ctx.takes_token :]
    if len(edges) != len(present) or internals.are_transforms_active():
        return [slot for slot in present if needed[slot]]
    return [slot for slot, edge in zip(present, edges, strict=True) if needed[slot] and will_be_used(edge[0])]


def by_input(results: dict[int, Any], used: Sequence[int], values: Sequence[Any]) -> Gradients:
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


def without_zeros(wanted: set[int], moved: set[int]) -> set[int]:
    """Without targets the objective is linear in the head, and the head's bias multiplies only the cotangent."""
    if moved == {HEAD_BIAS}:
        return wanted & {COTANGENT}
    return wanted - ({HEAD, HEAD_BIAS} if moved <= {HEAD, HEAD_BIAS} else {HEAD_BIAS})
