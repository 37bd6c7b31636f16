"""Gives a curvature pass and a gradient pass over the same values one way down the network.

A loss that uses both a network's outputs and their gradient has two nodes in autograd's graph. The
gradient's node runs first, and asks for a curvature pass. The outputs' node then asks for a gradient
pass, which is what the curvature pass adds if its cotangent has a direction. So the first node hands
its work to the second. It does so only where that node is certain to run later in the same backward run.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.operands import COTANGENT, Request
from mscn_fast.ops.backends.cpu import NOTHING_KEPT, Kept
from mscn_fast.ops.network import passes
from mscn_fast.ops.network.edges import will_be_used


class PendingPass(NamedTuple):
    """A pass that is yet to run."""

    request: Request
    slots: Sequence[Any]
    kept: Kept = NOTHING_KEPT

    def wanting(self, slots: set[int]) -> "PendingPass":
        return self._replace(request=self.request._replace(wanted=tuple(sorted(slots))))

    def run(self, keeps: bool = False) -> tuple[dict[int, Tensor], Kept]:
        results, kept = passes.compute(self.request, self.slots, self.kept, keeps)
        return dict(zip(self.request.wanted, results, strict=True)), kept


class JointBackward:
    """Shared by the node of a forward pass and the nodes of its gradients."""

    def __init__(self, forward_node: Any) -> None:
        self._forward_node = weakref.ref(forward_node)
        self._postponed: dict[int, PendingPass | None] = {}  # by backward run; None after the forward node's turn

    def postpone(self, curvature: PendingPass) -> dict[int, Tensor] | None:
        """At a gradient's node. Gives the results that cannot wait, or None if none can."""
        run, node = internals.backward_run(), self._forward_node()
        later = set(curvature.request.wanted) - {COTANGENT}
        if run < 0 or run in self._postponed or node is None or not later or torch.is_grad_enabled():
            return None
        if not (passes.is_plain(curvature.slots) and will_be_used(node)):
            return None
        now, kept = dict[int, Tensor](), curvature.kept
        if COTANGENT in curvature.request.wanted:  # the forward node's cotangent may depend on it
            now, kept = curvature.wanting({COTANGENT}).run(keeps=True)
        self._postponed[run] = curvature.wanting(later)._replace(kept=kept)
        return now

    def postponed(self) -> PendingPass | None:
        return self._postponed.get(internals.backward_run())

    def run_postponed(self, gradient: PendingPass | None) -> tuple[PendingPass | None, dict[int, Tensor]]:
        """At the forward node. Does what was postponed, and returns its own work too if that could not be joined."""
        run = internals.backward_run()
        curvature, self._postponed[run] = self._postponed.get(run), None
        if curvature is None:
            return gradient, {}
        if gradient is None or gradient.request.is_jet or not passes.is_plain(gradient.slots):
            return gradient, curvature.run()[0]
        slots = list(curvature.slots)
        slots[len(gradient.slots) + COTANGENT] = gradient.slots[COTANGENT]
        joined = curvature._replace(slots=slots).wanting({*curvature.request.wanted, *gradient.request.wanted})
        return None, joined.run()[0]
