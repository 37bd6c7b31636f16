"""A jet and its gradient in plain PyTorch, with no autograd of their own. csrc/cpu/jet_tile.h has the equations.

Streams are [B, N, 1 + D + D * D, width]: the value, the tangent along each axis, and every second derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core.activations import SINE, Activations
from mscn_fast.core.operands import COORDS, HEAD, HEAD_BIAS, SHIFTS, WEIGHTS
from mscn_fast.ops.network.activations import Derivatives, activate, derivatives_of


class _Layer(NamedTuple):
    weight: Tensor  # times omega0
    inputs: Tensor
    tangents: Tensor
    seconds: Tensor
    derivatives: Derivatives


def _rows(streams: Tensor) -> Tensor:
    return streams.reshape(len(streams), streams.shape[1] * streams.shape[2], streams.shape[3])


def _times(streams: Tensor, matrix: Tensor) -> Tensor:
    return (_rows(streams) @ matrix).view(*streams.shape[:3], matrix.shape[-1])


def _outer(adjoints: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
    return (_rows(adjoints).mT @ _rows(inputs)).sum_to_size(weight.shape)


class JetFormulas:
    def __init__(self, operands: Any, omega0: float, activations: Activations) -> None:
        (points, axes), signals = operands.coords.shape[-2:], len(operands.shifts)
        self.operands, self.omega0, self.sizes = operands, omega0, (1, axes, axes * axes)
        self.layers: list[_Layer] = []
        units = torch.eye(axes + axes * axes, axes, dtype=operands.coords.dtype, device=operands.coords.device)
        x = torch.cat([each.expand(signals, points, -1, -1) for each in (operands.coords.unsqueeze(-2), units)], 2)
        shifts = operands.shifts.flatten(1).split([bias.shape[-1] for bias in operands.biases], 1)
        for index, (weight, bias, shift) in enumerate(zip(operands.weights, operands.biases, shifts, strict=True)):
            u, t, q = _times(x, (weight := omega0 * weight).mT).split(self.sizes, 2)
            u, activation = u + omega0 * (bias + shift)[:, None, None], activations[index] if activations else SINE
            f1, f2, _ = derivatives = derivatives_of(activation, u)
            self.layers.append(_Layer(weight, x, t, q, derivatives))
            products = (t.unsqueeze(3) * t.unsqueeze(2)).view(q.shape)
            x = torch.cat([activate(activation, u), f1 * t, f1 * q + f2 * products], 2)
        self._last = x

    def forward(self) -> Tensor:
        """[B, N, C * (1 + D + D * D)]."""
        y = _times(self._last, self.operands.head.mT)
        return torch.cat([y[:, :, :1] + self.operands.head_bias[..., None, None, :], y[:, :, 1:]], 2).mT.flatten(2)

    def gradient(self, wanted: Sequence[int]) -> list[Any]:
        operands, (_, axes, _) = self.operands, self.sizes
        d = operands.cotangent.reshape(*self._last.shape[:2], -1, sum(self.sizes)).mT
        found, sums, above = (
            {HEAD: _outer(d, self._last, operands.head), HEAD_BIAS: d[:, :, 0].sum(1)},
            list[Tensor](),
            operands.head,
        )
        for index, (weight, inputs, t, q, (f1, f2, f3)) in reversed(list(enumerate(self.layers))):
            a, b, c = _times(d, above).split(self.sizes, 2)
            square = c.reshape(*c.shape[:2], axes, axes, -1)
            pulls = ((square + square.transpose(2, 3)) * t.unsqueeze(2)).sum(3)
            bent, twisted = (b * t).sum(2, True) + (c * q).sum(2, True), (pulls * t).sum(2, True) / 2
            d, above = torch.cat([a * f1 + f2 * bent + f3 * twisted, b * f1 + f2 * pulls, c * f1], 2), weight
            sums.insert(0, d[:, :, 0].sum(1))
            if WEIGHTS + index in wanted:
                found[WEIGHTS + index] = self.omega0 * _outer(d, inputs, weight)
        found |= {COORDS: d[:, :, 0] @ above, SHIFTS: self.omega0 * torch.cat(sums, 1).view(operands.shifts.shape)}
        return [found[slot] for slot in wanted]
