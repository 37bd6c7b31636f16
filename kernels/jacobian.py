"""A sine network's Jacobian by its shifts, and its normal equations. csrc/cpu/jacobian.h has the equations."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from mscn_fast.kernels.arithmetic import polynomial_sincos

WIDEST = 128  # a layer's matrix stays on the chip
TILE = 32


@triton.jit
def jacobian_kernel(
    coords: tl.tensor,
    mix: tl.tensor,
    matrices: tl.tensor,
    offsets: tl.tensor,
    columns: tl.tensor,
    cosines: tl.tensor,
    rows: tl.tensor,
    points: tl.tensor,
    inputs: tl.tensor,
    channels: tl.tensor,
    count: tl.tensor,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """A program takes a tile of one signal's points. The `matrices` [DEPTH + 1, WIDTH, WIDTH] include omega0."""
    signal, own = tl.program_id(1).to(tl.int64), tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None]
    point, is_there, unit = signal * points + own, own < points, tl.arange(0, WIDTH)[None, :]
    down = tl.arange(0, WIDTH)[:, None]
    h = tl.load(coords + point * inputs + unit, is_there & (unit < inputs), 0.0)
    for layer in range(DEPTH):
        transposed = tl.load(matrices + (layer * WIDTH + unit) * WIDTH + down)
        angle = tl.dot(h, transposed, input_precision="ieee") + tl.load(
            offsets + (signal * DEPTH + layer) * WIDTH + unit
        )
        h, c = polynomial_sincos(angle)
        tl.store(cosines + (point * DEPTH + layer) * WIDTH + unit, c, is_there)
    tl.debug_barrier()  # another thread may read what this one stored
    d = tl.load(mix + point * channels + unit, is_there & (unit < channels), 0.0)
    for step in range(DEPTH):
        layer = DEPTH - 1 - step
        e = tl.dot(d, tl.load(matrices + ((layer + 1) * WIDTH + down) * WIDTH + unit), input_precision="ieee")
        d = e * tl.load(cosines + (point * DEPTH + layer) * WIDTH + unit, is_there, 0.0)
        column = tl.load(columns + layer * WIDTH + unit)
        tl.store(rows + point * count + column, d, is_there & (column >= 0))


@triton.jit
def gram_kernel(rows: tl.tensor, gram: tl.tensor, length: tl.tensor, count: tl.tensor, TILE: tl.constexpr) -> None:
    """A program takes one block of one signal's matrix, and its mirror image."""
    signal, down, across = tl.program_id(2).to(tl.int64), tl.program_id(0), tl.program_id(1)
    if down <= across:
        along, total = tl.arange(0, TILE), tl.zeros((TILE, TILE), tl.float32)
        i, j = down * TILE + along[:, None], across * TILE + along[None, :]
        start = 0
        while start < length:  # Triton 3.6's interpreter takes no range over an argument
            row = start + along
            left = tl.load(
                rows + (signal * length + row[None, :]) * count + i, (row[None, :] < length) & (i < count), 0.0
            )
            right = tl.load(
                rows + (signal * length + row[:, None]) * count + j, (row[:, None] < length) & (j < count), 0.0
            )
            total = tl.dot(left, right, total, input_precision="ieee")
            start += TILE
        is_upper = (i <= j) & (j < count)
        tl.store(gram + (signal * count + i) * count + j, total, is_upper)
        tl.store(gram + (signal * count + j) * count + i, total, is_upper)


def padded_width(weights: list[Tensor]) -> int:
    return max(16, triton.next_power_of_2(max(length for weight in weights for length in weight.shape)))


def normal_equations(
    coords: Tensor,
    mix: Tensor,
    weights: list[Tensor],
    offsets: Tensor,
    omega0: float,
    slots: Tensor,
    wanted: Tensor,
) -> Tensor:
    """`offsets` [B, L, W] are the biases and the shifts together."""
    (signals, points, inputs), (_, depth, units), count = coords.shape, offsets.shape, len(slots)
    width = padded_width(weights)
    matrices = torch.stack([functional.pad(x, (0, width - x.shape[1], 0, width - len(x))) for x in weights]) * omega0
    columns = slots.new_full((depth * width,), -1, dtype=torch.int32)
    columns[slots // units * width + slots % units] = torch.arange(count, dtype=torch.int32, device=slots.device)
    cosines, rows = coords.new_empty(signals, points, depth, width), coords.new_empty(signals, points, count)
    arrays = coords.contiguous(), mix.contiguous(), matrices, functional.pad(offsets * omega0, (0, width - units))
    sizes = points, inputs, mix.shape[2], count, depth
    jacobian_kernel[triton.cdiv(points, TILE), signals](
        *arrays, columns, cosines, rows, *sizes, width, TILE, num_stages=1, num_warps=8
    )
    length = wanted.shape[1]
    rows = torch.cat([rows if length == points else rows.view(signals, length, -1, count).sum(2), wanted[..., None]], 2)
    gram, blocks = coords.new_empty(signals, count + 1, count + 1), triton.cdiv(count + 1, TILE)
    gram_kernel[blocks, blocks, signals](rows, gram, length, count + 1, TILE)
    return gram
