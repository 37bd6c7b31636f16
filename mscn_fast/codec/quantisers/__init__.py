"""Codes <-> streams of bytes. Each quantiser is a `Coder`, which the encoder and the decoder share."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from mscn_fast.codec.codes import Codes


class Coder(Protocol):
    """A *setting* is the integer in a file's header that says how coarsely it is quantised."""

    coarsest: int
    finest: int
    streams_a_tile: int

    def setting_for(self, quality: float) -> int:
        """For a quality from 0 to 100."""

    def analyse(self, codes: Codes) -> Codes:
        """The encoder's work that is the same at every setting."""

    def estimate(self, codes: Codes, setting: int, effort: int) -> Tensor:
        """The bits [B] that analysed codes [B, rows, columns, K] would take."""

    def quantise(self, codes: Codes, setting: int, effort: int) -> Callable[[], list[list[bytes]]]:
        """Queues the device's part. The function that it returns waits for that, and gives each grid's streams."""

    def read(self, streams: Sequence[bytes], setting: int, rows: int, columns: int) -> Codes:
        """The codes of some grids, from their streams. Raises FormatError for a damaged one."""
