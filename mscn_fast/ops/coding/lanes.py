"""A grid's stream as one lane, or as several that threads can read at the same time. docs/formats.md specifies it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mscn_fast.core.wire import Reader, varint
from mscn_fast.errors import FormatError

MOST_LANES = 16
_SEVERAL = 128  # a rANS stream's first byte is below it


def joined(content: bytes, sizes: NDArray[Any]) -> list[bytes]:
    """From the lanes in turn, and their `sizes` [grids, lanes], which are 0 for those that are not used."""
    ends, counts = sizes.sum(1).cumsum().tolist(), np.count_nonzero(sizes, 1)
    streams = [content[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    for grid in np.flatnonzero(counts > 1):
        lengths = map(varint, sizes[grid, : counts[grid] - 1].tolist())
        streams[grid] = b"".join([bytes([_SEVERAL + counts[grid]]), *lengths, streams[grid]])
    return streams


def _edges(stream: bytes, rows: int) -> list[int]:
    reader, count = Reader(stream[1:]), stream[0] - _SEVERAL
    if not 2 <= count <= min(rows, MOST_LANES):
        raise FormatError("the file is damaged: a stream has an impossible number of lanes")
    lengths = [reader.number() for _ in range(count - 1)]
    if sum(lengths) > reader.left:
        raise FormatError("the file is damaged: a lane runs past its stream's end")
    return [*itertools.accumulate(lengths, initial=len(stream) - reader.left), len(stream)]


def found(streams: Sequence[bytes], rows: int) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Each grid's number of lanes, and [grids, lanes, 4]: where they start and end in the joined streams, 0, 0."""
    lengths = np.fromiter(map(len, streams), np.int64, len(streams))
    several = {grid: _edges(own, rows) for grid, own in enumerate(streams) if own and own[0] >= _SEVERAL}
    counts, starts = np.ones(len(streams), np.int32), lengths.cumsum() - lengths
    states = np.zeros((len(streams), max(map(len, several.values()), default=2) - 1, 4), np.int64)
    states[:, 0, 1] = lengths
    for grid, edges in several.items():
        counts[grid] = len(edges) - 1
        states[grid, : counts[grid], :2] = list(itertools.pairwise(edges))
    states[..., :2] += starts[:, None, None]
    return counts, states


def fewest(streams: Sequence[bytes]) -> int:
    """The lanes of the stream that has the fewest. It does not check them."""
    return min(max(1, own[0] - _SEVERAL) if own else 1 for own in streams)
