"""The operators' entrance for `accelerate`: any widths, a head or none, and no call where plain PyTorch is faster."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import SINE, Activations
from mscn_fast.core.operands import FORWARD, MOST_JET_AXES, Operands
from mscn_fast.ops.backends import budget, cpu
from mscn_fast.ops.network import derivatives, passes
from mscn_fast.ops.network.routing import Route, find_route

FEWEST_POINTS = 32  # a signal; tiles never mix signals
# The CPU's figures were measured on two AVX-512 cores. A GPU's are estimates.
# Units for each layer of a call, below which recording it costs more than fusing saves: without a backward pass, with
# one, and with one by the coordinates.
_FEWEST_UNITS = {"cpu": (640_000, 250_000, 140_000), "cuda": (4_800_000, 4_800_000, 1_600_000)}
_QUICK = ("relu", "leaky-relu", "tanh", "sigmoid")  # plain PyTorch takes one pass each way for these
_WORTH_OF_OTHERS = 1.6  # what fusing one of their units saves, beside a quick one's
# A wider network loses more by computing its products again than it gains by fusing. Torch's own products are slower
# on AMD's CPUs. Kept products take away this share of the width.
_WIDEST_RECOMPUTED, _ON_AMD, _KEPT_SHARE = 160, 2, 0.7
_KEPT_FLOATS = 2  # for a unit: its input and its adjoint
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

    @property
    def units(self) -> int:
        return self.signals * self.points * sum(self.widths)

    @property
    def worth(self) -> float:
        return 1.0 if any(activation.name in _QUICK for activation in self.activations) else _WORTH_OF_OTHERS


def _is_tracked(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and (internals.are_transforms_active() or any(x.requires_grad for x in tensors))


def calls_paid_for(tensors: Sequence[Tensor], chain: ChainSizes) -> float:
    """What fusing saves beyond the cost of recording, in torch calls that could be watched meanwhile."""
    x, is_tracked = tensors[0], _is_tracked(tensors)
    by_coords = is_tracked and x.requires_grad and chain.sizes[0] <= MOST_JET_AXES
    weights = sum(inputs * outputs for inputs, outputs in itertools.pairwise(chain.sizes))
    worth = chain.worth * (0.8 if max(chain.widths) < 32 else 1)  # narrow layers were measured to gain later
    layers = (worth * chain.units - _COPYING_A_WEIGHT * weights) / _FEWEST_UNITS[x.device.type][is_tracked + by_coords]
    return _CALLS_A_LAYER * (layers - len(chain.widths) - 1)


def _why_too_wide(tensors: Sequence[Tensor], chain: ChainSizes) -> str | None:
    widest = _WIDEST_RECOMPUTED * chain.worth * (_ON_AMD if cpu.IS_AMD else 1)
    share = (1 - widest / max(chain.widths)) / _KEPT_SHARE  # of the products, that must be kept
    if share > 1:
        return "at this width its time is all in products, which torch does as fast"
    if share <= 0 or not _is_tracked(tensors):
        return None
    if passes.is_transformed() or passes.saves_through_hooks():
        return "at this width it gains only outside checkpoints and transforms"
    if (lacking := share * _KEPT_FLOATS * chain.units - budget.floats_left()) > 0:
        megabytes = math.ceil(budget.memory_budget() + 4 * lacking / 1e6)
        return f"at this width it gains only with mf.ops.set_memory_budget({megabytes}) or more"
    return None


def _why_plain_is_faster(tensors: Sequence[Tensor], chain: ChainSizes) -> str | None:
    if chain.points < (max(FEWEST_POINTS, *chain.widths) if chain.own_weights else FEWEST_POINTS):
        return "its signals have too few points each"
    if calls_paid_for(tensors, chain) < 0:
        return "it is too small to gain"
    return _why_too_wide(tensors, chain) if tensors[0].is_cpu else None


def route_or_reason(tensors: Sequence[Tensor], chain: ChainSizes, backend: str, precision: str | None) -> Route | str:
    """How to run a chain over these tensors fused, or else why not to."""
    route = find_route(tensors, FORWARD, backend, precision)
    if backend == "auto" and (reason := _why_plain_is_faster(tensors, chain)):
        return reason
    return "no kernel serves this device, precision or derivative" if route.backend == "reference" else route


def run(
    route: Route, operands: Operands[Tensor], omega0: float, each: Activations, on_no_gain: Callable[[], None] | None
) -> Tensor:
    """The outputs [B, N, C], from fp32 tensors. `on_no_gain` is called if a derivative runs slower for it."""
    request = route.request(FORWARD, omega0, () if set(each) == {SINE} else each)._replace(prunes_zeros=True)
    outputs: Any = derivatives.apply(request, operands.flat())[0]
    if not torch.compiler.is_compiling() and internals.is_node_of(outputs.grad_fn, derivatives.SirenPass):
        outputs.grad_fn.on_no_gain = on_no_gain
    return outputs
