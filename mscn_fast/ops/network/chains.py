"""The operators' entrance for `accelerate`: any widths, a head or none, and no call where plain PyTorch is faster."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import SINE, Activations
from mscn_fast.core.operands import FORWARD, MOST_JET_AXES, Operands
from mscn_fast.ops.network import derivatives
from mscn_fast.ops.network.routing import Route, find_route

FEWEST_POINTS = 32  # a signal; tiles never mix signals
# Units for each layer of a call, below which recording it costs more than fusing saves: without a backward pass, with
# one, and with one by the coordinates. The CPU's were measured on two AVX-512 cores. A GPU's are estimates.
_FEWEST_UNITS = {"cpu": (400_000, 80_000, 80_000), "cuda": (3_000_000, 3_000_000, 1_000_000)}
_COPYING_A_WEIGHT = 3  # in units
_CALLS_A_LAYER = 30  # plain torch calls that are watched in the time that one layer is recorded and run


class ChainSizes(NamedTuple):
    signals: int
    points: int
    sizes: tuple[int, ...]  # the inputs, and then each layer's outputs
    has_head: bool
    own_weights: bool
    activations: Activations

    @property
    def widths(self) -> tuple[int, ...]:
        return self.sizes[1 : len(self.sizes) - self.has_head]


def calls_paid_for(tensors: Sequence[Tensor], chain: ChainSizes) -> float:
    """What fusing saves beyond the cost of recording, in torch calls that could be watched meanwhile."""
    is_transformed, x = internals.are_transforms_active(), tensors[0]
    is_tracked = torch.is_grad_enabled() and (is_transformed or any(each.requires_grad for each in tensors))
    by_coords = is_tracked and x.requires_grad and chain.sizes[0] <= MOST_JET_AXES
    a_layer = _FEWEST_UNITS[x.device.type][is_tracked + by_coords]
    units = chain.signals * chain.points * sum(chain.widths)
    units //= 2 if max(chain.widths) < 64 else 1  # narrower layers were measured to gain later
    weights = sum(inputs * outputs for inputs, outputs in itertools.pairwise(chain.sizes))
    return _CALLS_A_LAYER * ((units - _COPYING_A_WEIGHT * weights) / a_layer - len(chain.widths) - 1)


def _why_plain_is_faster(tensors: Sequence[Tensor], chain: ChainSizes) -> str | None:
    if chain.points < (max(FEWEST_POINTS, *chain.widths) if chain.own_weights else FEWEST_POINTS):
        return "its signals have too few points each"
    return "it is too small to gain" if calls_paid_for(tensors, chain) < 0 else None


def route_or_reason(tensors: Sequence[Tensor], chain: ChainSizes, backend: str, precision: str | None) -> Route | str:
    """How to run a chain over these tensors fused, or else why not to."""
    route = find_route(tensors, FORWARD, backend, precision)
    if backend == "auto" and (reason := _why_plain_is_faster(tensors, chain)):
        return reason
    return "no kernel serves this device, precision or derivative" if route.backend == "reference" else route


def run(
    route: Route, operands: Operands[Tensor], omega0: float, each: Activations, on_formulas: Callable[[], None] | None
) -> Tensor:
    """The outputs [B, N, C], from fp32 tensors. `on_formulas` is called if no kernel serves a derivative."""
    request = route.request(FORWARD, omega0, () if set(each) == {SINE} else each)._replace(prunes_zeros=True)
    outputs: Any = derivatives.apply(request, operands.flat())[0]
    if not torch.compiler.is_compiling() and internals.is_node_of(outputs.grad_fn, derivatives.SirenPass):
        outputs.grad_fn.on_formulas = on_formulas
    return outputs
