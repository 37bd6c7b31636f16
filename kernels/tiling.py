"""How work is cut into programs: the default for each kind of call, and what the tuner may try instead."""

from typing import NamedTuple


class Tiling(NamedTuple):
    tile: int  # coordinates a program
    columns: int  # of a layer kernel's block; 0 for the whole-network kernels
    inner: int
    warps: int
    stages: int


def whole_network_tilings(width: int, order: int, precision: str) -> list[Tiling]:
    """The default comes first: it is the fastest in benchmarks/gpu_model.py. The last needs the least shared memory."""
    if precision == "fp32":
        return [Tiling(64, 0, 16, 4 if width <= 32 else 8, 2), Tiling(32, 0, 16, 4, 2)]
    if order == 2:
        return [Tiling(64, 0, 16, 4, 1), Tiling(128, 0, 16, 8, 1)]
    return [Tiling(128, 0, 16, 4 if width <= 64 else 8, 2), Tiling(64, 0, 16, 4, 1)]


def layer_tilings(order: int, precision: str) -> list[Tiling]:
    if precision == "fp32":
        return [Tiling(128, 64, 16, 8, 2), Tiling(64, 64, 16, 4, 2)]
    inner = 64 if precision == "bf16" else 32
    return [Tiling(128, 128, inner, 8, 3), Tiling(64, 64, inner // 2, 4, 3)]
