"""Which of an adapted signal's numbers go into a file."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.signals.signal import Array


class Leftover(NamedTuple):
    """The large cosine coefficients of what some grids' codes cannot express."""

    places: Array  # rising, and counted through all the grids
    values: Array

    def part(self, start: int, end: int) -> "Leftover":
        own = slice(*self.places.searchsorted((start, end)))
        return Leftover(self.places[own] - start, self.values[own])


class Detail(NamedTuple):
    """What the decoder adds to the outputs of a few patches."""

    patches: Tensor  # [n]: their places, counted through all the grids
    pixels: Tensor  # [n, patch * patch, C]


class Codes(NamedTuple):
    """Grids of patches; a signal that is coded whole is a grid of one."""

    numbers: Tensor  # [B, rows, columns, K]
    pattern: Tensor | None = None  # [B, rows, columns, slots] bool, where signals have gates of their own
    activity: Tensor | None = None  # [B, rows, columns]: non-zero symbols a patch, for the filter
    leftover: Leftover | None = None  # the encoder's
    detail: Detail | None = None  # the decoder's

    def select(self, chosen: slice | tuple[int, int, slice]) -> "Codes":
        return Codes(self.numbers[chosen], None if self.pattern is None else self.pattern[chosen])

    def shaped(self, *leading: int) -> "Codes":
        pattern = None if self.pattern is None else self.pattern.reshape(*leading, -1)
        return Codes(self.numbers.reshape(*leading, -1), pattern)

    @staticmethod
    def joined(parts: "list[Codes]") -> "Codes":
        if len(parts) == 1:
            return parts[0]
        patterns = [part.pattern for part in parts if part.pattern is not None]
        return Codes(torch.cat([part.numbers for part in parts]), torch.cat(patterns) if patterns else None)


class Quantised(NamedTuple):
    """Work that a device may still be doing. Calling either waits for it."""

    streams: Callable[[], list[list[bytes]]]  # each grid's
    decoded: Callable[[], list[Codes]]  # each part's, as a decoder would read them


class Basis:
    """code = mean + synthesis @ coefficients. Equal errors in the coefficients are equal errors in the signal."""

    def __init__(self, tables: Mapping[str, Tensor], size: int, device: torch.device) -> None:
        self.mean, self.synthesis = (tables[name].to(device, torch.float32) for name in ("mean", "synthesis"))
        if self.mean.shape != (size,) or self.synthesis.shape != (size, size):
            raise ValueError("a basis does not match the code's size")

    @functools.cached_property
    def _analysis(self) -> Tensor:
        return torch.linalg.pinv(self.synthesis.double()).float()

    def analyse(self, code: Tensor) -> Tensor:
        return (code - self.mean) @ self._analysis.T

    def synthesise(self, coefficients: Tensor, unit: float = 1.0) -> Tensor:
        """From [B, K] multiples of `unit`."""
        return torch.addmm(self.mean, coefficients, self.synthesis.T, alpha=unit)


class CodeSpace:
    """A file holds the latents, or else the code at the open gates; in a `basis`, if the model has one."""

    def __init__(self, learner: Learner, basis: Mapping[str, Tensor] | None = None) -> None:
        self.learner, self.slots, self.has_patterns = learner, learner.slots, learner.config.has_patterns
        self._gate, self._open = learner.slot_gates(), None
        self.size = learner.open_gates() if self.has_patterns else learner.code_size
        if self._gate is not None and learner.latent_map is None and not self.has_patterns:
            self._open = self._gate.nonzero().flatten()
            self.size = len(self._open)
        if not self.size:
            raise ValueError("every gate is shut")
        self.basis = Basis(basis, self.size, learner.device) if basis else None

    def pack(self, adapted: Adapted) -> Codes:
        """As [B, K], and [B, slots] for patterns."""
        code, gate = adapted
        if self.has_patterns:
            assert gate is not None
            return Codes(code[gate > 0].view(len(code), self.size), gate > 0)
        numbers = code if self._open is None else code[:, self._open]
        return Codes(numbers if self.basis is None else self.basis.analyse(numbers))

    def unpack(self, codes: Codes) -> Adapted:
        numbers = codes.numbers.flatten(0, -2).to(self.learner.device)
        numbers = numbers if self.basis is None else self.basis.synthesise(numbers)
        if codes.pattern is None and self._open is None:
            return Adapted(numbers, self._gate)
        code = numbers.new_zeros(len(numbers), self.slots)
        if codes.pattern is not None:
            pattern = codes.pattern.flatten(0, -2).to(code.device)
            return Adapted(code.masked_scatter_(pattern, numbers), pattern.float())
        code[:, self._open] = numbers
        return Adapted(code, self._gate)
