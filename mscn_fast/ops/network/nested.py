"""Routes a caller's nested `autograd.grad` by the coordinates into the two passes of a jet.

A forward pass has a second, hidden output: a *token* of zeros that stands for its jet, and takes no memory. Its
gradients' nodes hold the token. When one of them is differentiated by the coordinates, the jet is computed, once, and
added to the token. Each second derivative is then a small product with that. Autograd adds up all that a loss asks
of the token, and hands it to the forward pass's node, which goes down the network once for everything.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core.operands import COORDS, COTANGENT, FORWARD, Request, has_jet, jet_entries, unflatten, with_cotangent
from mscn_fast.ops.backends.cpu import NOTHING_KEPT, Kept
from mscn_fast.ops.network import passes


def token_for(slots: Sequence[Any], outputs: Tensor) -> Tensor | None:
    """[entries, C, B, N]: with the points last, torch's small products run along whole vectors."""
    if not (slots[COORDS].requires_grad and has_jet(unflatten(slots))):
        return None
    signals, points, channels = outputs.shape
    shape = jet_entries(slots[COORDS].shape[-1]), channels, signals, points
    return outputs.new_empty_strided(shape, (0,) * 4).zero_()


def as_cotangent(by_token: Tensor, by_outputs: Tensor | None) -> Tensor:
    """For the jet's gradient pass."""
    if by_outputs is not None:
        by_token = torch.cat([by_token[:1] + by_outputs.permute(2, 0, 1), by_token[1:]])
    return by_token.permute(2, 3, 1, 0).contiguous().flatten(2)


def _points_last(tensor: Tensor) -> Tensor:
    return tensor.permute(2, 0, 1).contiguous()


class Jet:
    """Shared by the node of a forward pass and the nodes of its gradients."""

    def __init__(self) -> None:
        self.values: Tensor | None = None  # shaped as the token
        self._kept = NOTHING_KEPT

    def compute(self, request: Request, values: Sequence[Any], kept: Kept) -> None:
        if self.values is not None:
            return
        forward = request._replace(order=FORWARD, wanted=(), is_jet=True)
        keeps = not passes.saves_through_hooks()
        with torch.no_grad():
            [jet], self._kept = passes.compute(
                forward, with_cotangent(values, None), kept._replace(adjoints=None), keeps
            )
        self.values = jet.unflatten(2, (-1, jet_entries(values[COORDS].shape[-1]))).permute(3, 2, 0, 1).contiguous()

    def take_kept(self) -> Kept:
        """Once, so that a loss which is still held does not hold the memory."""
        kept, self._kept = self._kept, NOTHING_KEPT
        return kept

    def along(self, token: Tensor, cotangent: Tensor, direction: Tensor, wanted: set[int]) -> dict[int, Tensor]:
        """The curvature pass's results for the coordinates and the cotangent."""
        assert self.values is not None
        jet, axes, along, found = token + self.values, direction.shape[-1], _points_last(direction).unsqueeze(1), {}
        _, slopes, hessian = jet.split([1, axes, axes * axes])
        if COORDS in wanted:
            found[COORDS] = (hessian.unflatten(0, (axes, axes)) * (along * _points_last(cotangent))).sum((1, 2))
        if COTANGENT in wanted:
            found[COTANGENT] = (slopes * along).sum(0)
        return {slot: result.permute(1, 2, 0).contiguous() for slot, result in found.items()}


def by_token(token: Tensor, cotangent: Tensor, direction: Tensor) -> Tensor:
    """What a direction of the coordinates' gradient asks of the jet's slopes."""
    total = token.new_zeros(token.shape)
    total[1 : 1 + direction.shape[-1]] = _points_last(direction).unsqueeze(1) * _points_last(cotangent)
    return total
