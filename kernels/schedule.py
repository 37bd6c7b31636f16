"""From a call's shapes to its launches. Coordinates go a chunk at a time, so that memory stays bounded."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable

from triton import cdiv

from mscn_fast.kernels.jet_launches import JetLaunches
from mscn_fast.kernels.launches import ChunkLaunches
from mscn_fast.kernels.plan import Launch, Schedule
from mscn_fast.kernels.problem import Problem
from mscn_fast.kernels.tiling import Tiling

CHUNK_BYTES = 512 << 20


def _chunk_length(total: int, nbytes: Callable[[int], int], programs_each: int, processors: int) -> int:
    """How many of `total` tiles or signals go into a chunk: they fit, and leave few multiprocessors idle."""
    if nbytes(total) <= CHUNK_BYTES:
        return total
    most = max(1, bisect.bisect_right(range(1, total), CHUNK_BYTES, key=nbytes))

    def waves(length: int) -> int:
        """Starting and ending a chunk counts as one more."""
        whole, rest = divmod(total, length)
        return (
            whole * (cdiv(length * programs_each, processors) + 1) + cdiv(rest * programs_each, processors) + bool(rest)
        )

    return min(range(most, max(0, most - processors), -1), key=waves)


def make_schedule(problem: Problem, tiling: Tiling, processors: int) -> Schedule:
    layout = functools.cache(
        functools.partial(JetLaunches if problem.is_jet else ChunkLaunches, problem, tiling, processors)
    )
    all_tiles, width = cdiv(problem.points, tiling.tile), problem.geometry(tiling).padded_width
    across = width // math.gcd(width, tiling.columns)
    tiles = _chunk_length(all_tiles, lambda count: layout(1, count, True).workspace.nbytes, across, processors)
    signals = _chunk_length(
        problem.signals, lambda count: layout(count, tiles, True).workspace.nbytes, across * tiles, processors
    )
    chunks: list[tuple[int, int, list[Launch]]] = []
    nbytes = 0
    for signal, tile in itertools.product(range(0, problem.signals, signals), range(0, all_tiles, tiles)):
        chunk = layout(min(signals, problem.signals - signal), min(tiles, all_tiles - tile), not chunks)
        chunks.append((signal, tile * tiling.tile, chunk.launches))
        nbytes = max(nbytes, chunk.workspace.nbytes)
    return Schedule(chunks, nbytes)
