"""What the two launchers share: a call's tensors by name, and the buffers that kernels add into."""

from typing import NamedTuple

from torch import Tensor

NARROW = 16  # a first layer with fewer inputs reads coordinates, which half precision cannot resolve


class Slots(NamedTuple):
    """Values, directions or gradients, contiguous, as `mscn_fast.ops.operands.Operands` lays them out."""

    coords: Tensor | None
    first: Tensor | None
    hidden: Tensor | None
    offsets: Tensor | None
    head: Tensor | None
    head_bias: Tensor | None
    top: Tensor | None
    loss_weight: Tensor | None


class Call(NamedTuple):
    order: int
    values: Slots
    directions: Slots
    gradients: Slots
    result: Tensor | None
    omega0: float
    precision: str
    deterministic: bool
    signals: int
    points: int
    inputs: int
    width: int
    depth: int
    channels: int

    @property
    def fine_precision(self) -> str:
        """For coordinates and outputs."""
        return "fp32" if self.precision == "fp32" else "tf32x3"

    @property
    def first_precision(self) -> str:
        return self.fine_precision if self.inputs < NARROW else self.precision

    @property
    def outputs(self) -> Tensor | None:
        return self.result if self.values.top is None else None

    @property
    def losses(self) -> Tensor | None:
        """[B]: the sums of squared errors, or of their tangents."""
        return self.gradients.loss_weight if self.order else None if self.values.top is None else self.result


class Sums:
    """Zeroed buffers with `slots` partial sums for each leading index, and their final addition."""

    def __init__(self) -> None:
        self._pending: list[tuple[Tensor, Tensor, tuple[int, ...]]] = []

    def of(self, target: Tensor | None, slots: int) -> Tensor | None:
        if target is None:
            return None
        if slots == 1:
            return target.zero_().unsqueeze(1)
        self._pending.append((target, target.new_zeros((len(target), slots, *target.shape[1:])), (1,)))
        return self._pending[-1][1]

    def of_losses(self, target: Tensor | None, slots: int, channels: int) -> Tensor | None:
        if target is None:
            return None
        self._pending.append((target, target.new_zeros((len(target), slots, channels)), (1, 2)))
        return self._pending[-1][1]

    def finish(self) -> None:
        for target, parts, dims in self._pending:
            target.copy_(parts.sum(dims))
