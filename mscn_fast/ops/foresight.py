"""Fuses a loss with its backward pass, where a training loop has shown what that pass will ask for.

A guess is used only if the backward pass asks for exactly what was guessed, and it has the same bits
as the pass that it stands in for. So a wrong guess costs time and nothing else.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.operands import COTANGENT, GRADIENT, Request
from mscn_fast.ops import passes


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


_habits = weakref.WeakKeyDictionary[passes.Pass, Habit]()


class Foresight:
    """Of one call of a loss."""

    def __init__(self, prepared: passes.Pass) -> None:
        self._request, self._habit = prepared.request, _habits.get(prepared) or _habits.setdefault(prepared, Habit())
        self._guess: tuple[Demand, list[Tensor]] | None = None

    def losses(self, slots: Sequence[Any]) -> Tensor | None:
        """From a gradient pass, if one is expected."""
        if (demand := self._habit.expect()) is None:
            return None
        slots = [*slots[:COTANGENT], demand.cotangent, *slots[COTANGENT + 1 :]]
        prepared = passes.prepare_for(self._request._replace(order=GRADIENT, wanted=demand.wanted), slots)
        *gradients, losses = prepared.with_losses(passes.present(slots), len(demand.cotangent))
        self._guess = demand, gradients
        return losses

    def gradients(self, request: Request, slots: Sequence[Any]) -> Sequence[Tensor] | None:
        """Those that came with the losses, if they are the ones asked for. Autograd may change them, so only once."""
        can_serve = not torch.is_grad_enabled() and passes.is_plain(slots)
        demand = Demand(request.wanted, slots[COTANGENT]) if can_serve else None
        self._habit.observe(demand)
        guess, self._guess = self._guess, None
        return guess[1] if guess is not None and guess[0].equals(demand) else None
