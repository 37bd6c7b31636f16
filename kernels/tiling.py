"""How work is cut into programs: the default for each kind of call, and what the tuner may try instead."""

from typing import NamedTuple

from mscn_fast.core.operands import CURVATURE, FORWARD


class Tiling(NamedTuple):
    tile: int  # coordinates a program
    columns: int  # of a layer kernel's block; 0 for the whole-network kernels
    inner: int
    warps: int
    stages: int


# The layer kernels in small blocks serve any network, in the shared memory of any GPU.
LAST_RESORT = Tiling(64, 64, 16, 4, 2)


def whole_network_tilings(width: int, order: int, precision: str, points: int) -> list[Tiling]:
    """The default comes first. benchmarks/gpu_model.py chose it."""
    if precision == "fp32" and order == FORWARD and points <= 16 and width <= 64:  # a tile is of one signal
        return [Tiling(16, 0, 16, 1, 2), Tiling(32, 0, 16, 4, 2)]
    if precision == "fp32":
        return [Tiling(64, 0, 16, 4 if width <= 32 else 8, 2), Tiling(32, 0, 16, 4, 2)]
    if order == CURVATURE:  # twice the registers a row
        return [Tiling(64, 0, 16, 4, 1), Tiling(128, 0, 16, 8, 1)]
    if width <= 64:
        return [Tiling(128, 0, 16, 4, 2), Tiling(64, 0, 16, 4, 1)]
    if order == FORWARD and precision == "bf16":
        return [Tiling(128, 0, 16, 4, 1), Tiling(128, 0, 16, 8, 2)]
    return [Tiling(128, 0, 16, 8, 2), Tiling(64, 0, 16, 4, 1)]


def layer_tilings(order: int, precision: str) -> list[Tiling]:
    if precision == "fp32":
        return [Tiling(128, 64, 16, 8, 2), LAST_RESORT]
    inner = 64 if precision == "bf16" else 32
    if order == CURVATURE:
        return [Tiling(128, 128, inner // 2, 8, 3), Tiling(128, 64, inner, 4, 3)]
    # The wider block asks a quarter less of the L2 cache, which bounds Hopper, but leaves few registers for slopes.
    square, wide = Tiling(128, 128, inner, 8, 3), Tiling(128, 256, inner, 8, 3)
    return [wide, square] if order == FORWARD else [square, wide]


def jet_tilings(precision: str) -> list[Tiling]:
    """Small blocks, since a program holds two of them for each axis."""
    inner = {"bf16": 64, "tf32": 32, "fp32": 16}[precision]
    return [Tiling(64, 64, inner, 8, 2), Tiling(64, 32, inner, 4, 2)]
