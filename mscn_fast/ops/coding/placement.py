"""Which work is too little for a GPU. The constants come from benchmarks/modelled/codec.py, and from no GPU."""

import os

from mscn_fast.ops.backends import cpu

VARIABLE = "MSCN_ALWAYS_ON_GPU"
_PATCHES_A_STEP = 32  # that one CPU thread gets through while a GPU takes a step of the context model
_POINTS_A_THREAD = 1 << 13  # that it codes whole while a GPU only starts its kernels and waits for them


def steps_on_a_gpu(rows: int, columns: int, lanes: int) -> int:
    """As in csrc/cuda/context.cu. A search has no lanes to wait for, which is as if each row had its own."""
    rounds, last = divmod(rows - 1, lanes)
    return rounds * max(columns, 2 * lanes) + 2 * last + columns


def _is_forced() -> bool:
    return os.environ.get(VARIABLE, "0") != "0"


def context_suits_a_gpu(grids: int, rows: int, columns: int, lanes: int) -> bool:
    """Its steps follow one another, and take about as long for one grid as for a hundred."""
    threads = min(cpu.threads(), grids * min(lanes, rows, (columns + 1) // 2))
    return _is_forced() or grids * rows * columns > threads * _PATCHES_A_STEP * steps_on_a_gpu(rows, columns, lanes)


def pictures_suit_a_gpu(points: int) -> bool:
    return _is_forced() or points > _POINTS_A_THREAD * cpu.threads()
