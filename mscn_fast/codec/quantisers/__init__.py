"""Codes <-> streams of bytes. Each quantiser is a `Coder`, of which the decoder needs only the `Reader`."""

from collections.abc import Sequence
from typing import Protocol

from mscn_fast.codec.codes import Codes, Quantised
from mscn_fast.core.lazy import Tensor
from mscn_fast.ops.coding.operators import Stored


class Reader(Protocol):
    streams_a_tile: int

    def read(self, parts: Sequence[Stored]) -> list[Codes]:
        """The codes of each part, which has grids of one size. Raises FormatError for a damaged stream."""


class Coder(Reader, Protocol):
    """A *setting* is the integer in a file's header that says how coarsely it is quantised."""

    coarsest: int
    finest: int
    mixes_settings: bool  # whether those of one call may differ

    def setting_for(self, quality: float) -> int:
        """For a quality from 0 to 100."""

    def analyse(self, codes: Codes) -> Codes:
        """The encoder's work that is the same at every setting."""

    def estimate(self, codes: Codes, setting: int, effort: int) -> Tensor:
        """The bits [B] that analysed codes [B, rows, columns, K] would take."""

    def quantise(self, parts: Sequence[Codes], settings: Sequence[int], effort: int) -> Quantised:
        """Queues the device's work on parts, each of which has a setting, and grids of one size."""
