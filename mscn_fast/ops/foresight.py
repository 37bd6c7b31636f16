"""Fuses a loss with its backward pass, where a training loop has shown what that pass will ask for.

A guess is used only if the backward pass asks for exactly what was guessed, and it has the same bits
as the pass that it stands in for. So a wrong guess costs time and nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Demand(NamedTuple):
    """What a backward pass asks of the losses."""

    wanted: tuple[int, ...]
    cotangent: Tensor  # [B]

    def equals(self, other: "Demand | None") -> bool:
        return other is not None and self.wanted == other.wanted and torch.equal(self.cotangent, other.cotangent)


class Habit:
    """Of the losses of one shape."""

    def __init__(self) -> None:
        self._last: Demand | None = None
        self._repeats, self._patience, self._is_waiting = 0, 2, False

    def expect(self) -> Demand | None:
        """At a forward pass."""
        if self._is_waiting:
            self.observe(None)
        self._is_waiting = True
        return self._last if self._repeats >= self._patience else None

    def observe(self, demand: Demand | None) -> None:
        """At a backward pass. None stands for one that no guess could serve."""
        self._is_waiting = False
        if demand is not None and demand.equals(self._last):
            self._repeats += 1
            return
        if self._repeats >= self._patience:  # a loop that alternates must not keep paying for wrong guesses
            self._patience *= 2
        self._repeats = int(demand is not None)
        self._last = None if demand is None else demand._replace(cotangent=demand.cotangent.clone())
