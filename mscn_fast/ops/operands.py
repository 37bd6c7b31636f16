"""The one calling convention of the fused backends, and the checks on a caller's shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Operands(NamedTuple):
    """A network and an objective. An axis written 1|B has length 1 when all signals share the tensor.

    The objective is sum_b loss_weight[b] * MSE_b against `top` if there is a `loss_weight`, and
    <top, outputs> otherwise. A backend has three passes: the outputs or losses, the objective's
    gradient, and the gradient of its derivative along a direction (the curvature).
    """

    coords: Tensor  # [1|B, N, D]; its gradient and direction are always [B, N, D]
    first: Tensor  # [1|B, W, D]
    hidden: Tensor | None  # [1|B, L - 1, W, W]
    offsets: Tensor  # [B, L, W]: bias + shift
    head: Tensor | None  # [1|B, C, W]; without one, the outputs are the last sines
    head_bias: Tensor | None  # [B, C]
    top: Tensor | None = None  # [B, N, C]
    loss_weight: Tensor | None = None  # [B]

    @property
    def output_shape(self) -> tuple[int, int, int]:
        channels = self.offsets.shape[2] if self.head is None else self.head.shape[1]
        return self.offsets.shape[0], self.coords.shape[1], channels

    def new_result(self) -> Tensor:
        return self.offsets.new_empty(self.output_shape if self.top is None else self.output_shape[:1])

    def new_gradients(self, wanted: Sequence[bool]) -> list[Tensor | None]:
        per_signal = self._replace(coords=self.coords.expand(self.offsets.shape[0], -1, -1))
        return [
            x.new_empty(x.shape) if x is not None and want else None for x, want in zip(per_signal, wanted, strict=True)
        ]


SLOTS = len(Operands._fields)
COORDS, FIRST, HIDDEN, OFFSETS, HEAD, HEAD_BIAS, TOP, LOSS_WEIGHT = range(SLOTS)
SHAREABLE = (COORDS, FIRST, HIDDEN, HEAD)


def _expect(name: str, tensor: Tensor, shape: tuple[int, ...], signals: int | None = None) -> None:
    """`signals` allows a leading axis of that length."""
    if tensor.shape != shape and (signals is None or tensor.shape != (signals, *shape)):
        either = "" if signals is None else f" or {[signals, *shape]}"
        raise ValueError(f"{name} must have shape {list(shape)}{either}, not {list(tensor.shape)}")


def check_layer(x: Tensor, weight: Tensor, bias: Tensor, modulation: Tensor, gate: Tensor) -> None:
    if x.ndim != 3 or weight.ndim != 2:
        raise ValueError(f"x must be [B, N, I] and weight [O, I], not {list(x.shape)} and {list(weight.shape)}")
    signals, outputs = x.shape[0], weight.shape[0]
    _expect("weight", weight, (outputs, x.shape[2]))
    _expect("bias", bias, (outputs,))
    _expect("modulation", modulation, (signals, outputs))
    _expect("gate", gate, (outputs,), signals)


def check_network(
    coords: Tensor, targets: Tensor | None, weights: Sequence[Tensor], biases: Sequence[Tensor], shifts: Tensor
) -> None:
    if shifts.ndim != 3 or shifts.shape[1] == 0:
        raise ValueError(f"shifts must be [B, L, W] with at least one layer, not {list(shifts.shape)}")
    if coords.ndim not in (2, 3):
        raise ValueError(f"coords must be [N, D] or [B, N, D], not {list(coords.shape)}")
    signals, depth, width = shifts.shape
    if len(weights) != depth + 1 or len(biases) != depth + 1:
        raise ValueError(
            f"shifts for {depth} sine layers need {depth + 1} weights and biases, not {len(weights)} and {len(biases)}"
        )
    points, inputs = coords.shape[-2:]
    _expect("coords", coords, (points, inputs), signals)
    channels = weights[-1].shape[-2] if weights[-1].ndim >= 2 else 1
    for layer in range(depth + 1):
        outputs = channels if layer == depth else width
        _expect(f"weights[{layer}]", weights[layer], (outputs, width if layer else inputs), signals)
        _expect(f"biases[{layer}]", biases[layer], (outputs,), signals)
    if targets is not None:
        _expect("targets", targets, (signals, points, channels))


def _leading(matrix: Tensor) -> Tensor:
    return matrix.unsqueeze(0) if matrix.ndim == 2 else matrix


def _stacked(tensors: Sequence[Tensor], dim: int) -> Tensor:
    if any(tensor.ndim != tensors[0].ndim for tensor in tensors):
        tensors = torch.broadcast_tensors(*tensors)
    return torch.stack(list(tensors), dim)


def network_operands(
    coords: Tensor, targets: Tensor | None, weights: Sequence[Tensor], biases: Sequence[Tensor], shifts: Tensor
) -> Operands:
    hidden = None
    if len(weights) > 2:
        hidden = _stacked(weights[1:-1], -3)
        hidden = hidden.unsqueeze(0) if hidden.ndim == 3 else hidden
    offsets = shifts + _stacked(biases[:-1], -2)
    head_bias = biases[-1].expand(shifts.shape[0], -1)
    return Operands(_leading(coords), _leading(weights[0]), hidden, offsets, _leading(weights[-1]), head_bias, targets)
