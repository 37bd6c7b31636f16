"""The operators' entrance for `accelerate`: any widths, a head or none, and no call where plain PyTorch is faster."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.operands import FORWARD, Operands
from mscn_fast.ops import derivatives
from mscn_fast.ops.routing import Route, find_route

FEWEST_POINTS = 32  # a signal; tiles never mix signals
# Sines in a call, below which recording it costs more than fusing saves.
# Measured on the CPU; a GPU's is modelled.
_FEWEST_ACTIVATIONS = {"cpu": 100_000, "triton": 20_000_000}
# The backward pass computes the forward one again, which costs a wider network more than fusing saves it.
_WIDEST_ON_CPU = 2560


class Sketch(NamedTuple):
    """A chain's sizes."""

    signals: int
    points: int
    sizes: tuple[int, ...]  # the inputs, and then each layer's outputs
    has_head: bool
    own_weights: bool

    @property
    def widths(self) -> tuple[int, ...]:
        return self.sizes[1 : len(self.sizes) - self.has_head]


def _why_plain_is_faster(sketch: Sketch, backend: str, activations: int, is_tracked: bool) -> str | None:
    width = max(sketch.widths)
    if sketch.points < (max(FEWEST_POINTS, width) if sketch.own_weights else FEWEST_POINTS):
        return "its signals have too few points each"
    if activations < _FEWEST_ACTIVATIONS[backend]:
        return "it is too small to gain"
    if backend == "cpu" and is_tracked and width > _WIDEST_ON_CPU:
        return "plain PyTorch trains this width as fast"
    return None


def route_or_reason(tensors: Sequence[Tensor], sketch: Sketch, backend: str, precision: str | None) -> Route | str:
    """How to run a chain over these tensors fused, or else why not to."""
    activations = sketch.signals * sketch.points * sum(sketch.widths)
    route = find_route(tensors, FORWARD, activations, backend, precision)
    if backend == "auto":
        is_transformed = torch._C._are_functorch_transforms_active()
        is_tracked = torch.is_grad_enabled() and (is_transformed or any(x.requires_grad for x in tensors))
        if reason := _why_plain_is_faster(sketch, "cpu" if tensors[0].is_cpu else "triton", activations, is_tracked):
            return reason
    return "no kernel serves this device, precision or derivative" if route.backend == "reference" else route


def run(route: Route, operands: Operands[Tensor], omega0: float) -> Tensor:
    """The outputs [B, N, C], from fp32 tensors."""
    return derivatives.apply(route.request(FORWARD, omega0)._replace(prunes_zeros=True), operands.flat())[0]
