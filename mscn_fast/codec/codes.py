"""The numbers that a file holds of a signal. A decoder on the CPU has NumPy's arrays in the place of tensors."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mscn_fast.core.arrays import Either, as_type, beside
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.ops.coding.products import affine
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
    steps: Tensor | None = None  # [B]: step sizes, likewise
    leftover: Leftover | None = None  # the encoder's
    detail: Detail | None = None  # the decoder's
    contrast: Tensor | None = None  # [B, rows, columns]: the encoder's, where it tunes for looks

    def select(self, chosen: slice | tuple[int, int, slice]) -> "Codes":
        return Codes(self.numbers[chosen], None if self.pattern is None else self.pattern[chosen])

    def grids(self, start: int, end: int) -> "Codes":
        """All that it holds of these grids, but for what is left over and the detail."""
        return Codes._make(each[start:end] if hasattr(each, "shape") else None for each in self)  # type: ignore[index]

    def shaped(self, *leading: int) -> "Codes":
        pattern = None if self.pattern is None else self.pattern.reshape(*leading, -1)
        return Codes(self.numbers.reshape(*leading, -1), pattern)

    @staticmethod
    def joined(parts: "list[Codes]") -> "Codes":
        if len(parts) == 1:
            return parts[0]
        patterns = [part.pattern for part in parts if part.pattern is not None]
        contrasts = [part.contrast for part in parts if part.contrast is not None]
        pattern, contrast = (torch.cat(each) if each else None for each in (patterns, contrasts))
        return Codes(torch.cat([part.numbers for part in parts]), pattern, contrast=contrast)


class Quantised(NamedTuple):
    """Work that a device may still be doing. Calling either waits for it."""

    streams: Callable[[], list[list[bytes]]]  # each grid's
    decoded: Callable[[], list[Codes]]  # each part's, as a decoder would read them


class Basis:
    """code = mean + synthesis @ coefficients. Equal errors in the coefficients are equal errors in the signal."""

    def __init__(self, tables: Mapping[str, Tensor], size: int, like: Either) -> None:
        self.mean, self.synthesis = (as_type(beside(tables[name], like), "float32") for name in ("mean", "synthesis"))
        if self.mean.shape != (size,) or self.synthesis.shape != (size, size):
            raise ValueError("a basis does not match the code's size")

    @functools.cached_property
    def _analysis(self) -> Tensor:
        return torch.linalg.pinv(self.synthesis.double()).float()

    def analyse(self, code: Tensor) -> Tensor:
        return (code - self.mean) @ self._analysis.T

    def synthesise(self, coefficients: Either) -> Either:
        """From [B, K]. A tensor keeps its gradient."""
        if not isinstance(coefficients, Tensor):
            return affine(coefficients, beside(self.synthesis, coefficients), beside(self.mean, coefficients))
        return torch.addmm(self.mean, coefficients, self.synthesis.T)
