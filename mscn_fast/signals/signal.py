"""A signal as a file holds it, and a batch of signals as the network fits it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mscn_fast.core.arrays import upload
from mscn_fast.core.lazy import Tensor, torch

Array = NDArray[Any]
SideData = dict[str, bytes]
# Side data that is never stored: a warning for those who expect the whole file back, and a palette's indices.
LEFT_OUT, INDICES = "left out", "indices"
Field = Callable[[Tensor], Tensor]  # coordinates [N, D] -> outputs [B, N, C]


@dataclass(frozen=True)
class Signal:
    """What one file holds.

    Args:
        values: [count, *grid, channels], in their own units and dtype. Each of the `count` is an *item*.
        side: Side data: bytes by name, which are kept exactly.
    """

    values: Array
    side: SideData = field(default_factory=dict)

    @property
    def grid(self) -> tuple[int, ...]:
        """The lengths of an item's axes."""
        return tuple(self.values.shape[1:-1])

    def items(self) -> list["Signal"]:
        """Each item as a signal of its own, with the same side data."""
        return [replace(self, values=self.values[index : index + 1]) for index in range(len(self.values))]


@dataclass(frozen=True, eq=False)
class Samples:
    """One signal, as values at any number of places. Both may be arrays or tensors, in any units.

    Args:
        coords: [N, D], or [N] for one axis.
        values: [N, C], or [N] for one channel. NaN marks a missing one.
    """

    coords: Any
    values: Any


def without(side: SideData, *names: str) -> SideData:
    return {name: content for name, content in side.items() if name not in names}


def no_data_of(signal: Signal) -> Array:
    """The value that marks its gaps, or none."""
    content, dtype = signal.side.get("no data", b""), signal.values.dtype.newbyteorder("<")
    return np.frombuffer(content if len(content) == dtype.itemsize else b"", dtype)


class Task(NamedTuple):
    """A batch of signals to fit.

    Args:
        coords: [N, D] or [B, N, D].
        targets: [B, M, C], in unit values. Without a readout, M is N.
        readout: Turns the network's outputs [B, N, *] into predictions of the targets, where they differ.
    """

    coords: Tensor  # [N, D] or [B, N, D]
    targets: Tensor  # [B, M, C]
    readout: Callable[[Tensor], Tensor] | None = None

    def to(self, device: "torch.device") -> "Task":
        """The same task on this `device`. The copy to a GPU does not wait."""
        return Task(upload(self.coords, device), upload(self.targets, device), self.readout)

    def select(self, chosen: Tensor | slice) -> "Task":
        """The signals that are `chosen` by a mask [B], by indices or by a slice."""
        return Task(self.coords if self.coords.ndim == 2 else self.coords[chosen], self.targets[chosen], self.readout)
