"""A whole network in one launch, up to width 128: a kernel for each of the three passes.

A program takes one tile of coordinates through every layer. Each warp owns whole rows, so a layer's
result is the next product's left factor as it lies in the registers.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.arguments import Chunk, InputsAndOutputs, Objective, Packed, Streams, Sums, Tile
from mscn_fast.kernels.arithmetic import add_product, add_streamed_product, remainder, rounded
from mscn_fast.kernels.steps import (
    add_offsets,
    down_through_activation,
    enter_head,
    finish_outputs,
    locate,
    narrow_products,
    places,
    read_inputs,
    start_backward,
    up_through_activation,
    write,
)


@triton.jit
def _times(total: tl.tensor, x: tl.tensor, matrix: tl.tensor, stage: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    """total + x @ matrix.T."""
    INNER: tl.constexpr = x.shape[1]
    if stage is None or INNER <= NET.block_inner:
        at = tl.arange(0, total.shape[1])[None, :] * INNER + tl.arange(0, INNER)[:, None]
        total = add_product(total, x, tl.load(matrix + at), NET)
    else:
        # Without tensor cores both factors pass through the registers, where only a slice of them fits.
        own = stage + tl.program_id(0).to(tl.int64) * (NET.tile * NET.widest)
        tl.debug_barrier()
        tl.store(own + places(tl.arange(0, INNER), INNER, NET), x)
        tl.debug_barrier()
        total = add_streamed_product(total, own, matrix, INNER, NET)
    return total


@triton.jit
def _products(
    x: tl.tensor,
    x_dir: tl.tensor,
    matrices: tl.tensor,
    matrices_dir: tl.tensor,
    at: tl.tensor,
    stage: tl.tensor,
    OUTPUTS: tl.constexpr,
    HAS_X_DIR: tl.constexpr,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """x times the matrix at `at`, and the tangent of that."""
    zeros = tl.zeros((NET.tile, OUTPUTS), tl.float32)
    z_dir = zeros
    if HAS_X_DIR:
        z_dir = _times(z_dir, x_dir, matrices + at, stage, NET)
    if matrices_dir is not None:
        z_dir = _times(z_dir, x, matrices_dir + at, stage, NET)
    return _times(zeros, x, matrices + at, stage, NET), z_dir


@triton.jit
def _hidden_at(tile: Tile, layer: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    return tile.matrices_at + (NET.padded_inputs + (layer - 1) * NET.padded_width) * NET.padded_width


@triton.jit
def _row(tile: Tile, chunk: Chunk, layer: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    return tile.number * NET.tile + chunk.rows.to(tl.int64) * layer


@triton.jit
def _go_up(
    io: InputsAndOutputs,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    stage: tl.tensor,
    tile: Tile,
    chunk: Chunk,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The outputs and their tangents."""
    WIDTH: tl.constexpr = NET.padded_width
    TANGENTS: tl.constexpr = NET.order == 2
    units = tl.arange(0, WIDTH)
    x, x_dir = read_inputs(io, tile, tl.arange(0, NET.padded_inputs), NET)
    if NET.narrow_inputs:
        z, z_dir = narrow_products(io, packed, packed_dir, tile, units, NET)
    else:
        MOVES: tl.constexpr = io.coords_dir is not None
        z, z_dir = _products(x, x_dir, packed.up, packed_dir.up, tile.matrices_at, stage, WIDTH, MOVES, NET)
    for layer in range(NET.depth - 1):
        row, at = _row(tile, chunk, layer, NET), _hidden_at(tile, layer + 1, NET)
        value, value_dir = up_through_activation(z, z_dir, packed, packed_dir, streams, tile, layer, row, units, NET)
        h, h_dir = rounded(value, NET), rounded(value_dir, NET)
        z, z_dir = _products(h, h_dir, packed.up, packed_dir.up, at, stage, WIDTH, TANGENTS, NET)
    last_row = _row(tile, chunk, NET.depth - 1, NET)
    y, y_dir = up_through_activation(z, z_dir, packed, packed_dir, streams, tile, NET.depth - 1, last_row, units, NET)
    if NET.has_head:
        y, y_dir = _apply_head(y, y_dir, packed, packed_dir, stage, tile, NET)
    return y, y_dir


@triton.jit
def _apply_head(
    value: tl.tensor,
    value_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    stage: tl.tensor,
    tile: Tile,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Two more products put back what rounding took from the two factors."""
    CHANNELS: tl.constexpr = NET.padded_channels
    h, h_dir = rounded(value, NET), rounded(value_dir, NET)
    at = tile.matrices_at + NET.head_at
    y, y_dir = _products(h, h_dir, packed.up, packed_dir.up, at, stage, CHANNELS, NET.order == 2, NET)
    if packed.head_remainder is not None:
        y = _times(y, h, packed.head_remainder + tile.matrices_at, stage, NET)
        y = _times(y, remainder(value, NET), packed.up + at, stage, NET)
    return add_offsets(y, y_dir, packed, packed_dir, tile, NET.depth * NET.padded_width + tl.arange(0, CHANNELS))


@triton.jit
def _go_down(
    a: tl.tensor,
    a_dir: tl.tensor,
    io: InputsAndOutputs,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    sums: Sums,
    stage: tl.tensor,
    tile: Tile,
    chunk: Chunk,
    NET: tl.constexpr,
) -> None:
    """From the outputs' adjoints to the sums, the streams and the coordinates' gradient."""
    WIDTH: tl.constexpr = NET.padded_width
    TANGENTS: tl.constexpr = NET.order == 2
    units = tl.arange(0, WIDTH)
    tl.debug_barrier()  # a slope may be read by another thread than wrote it
    if NET.has_head:
        e, e_dir = enter_head(a, a_dir, io, sums, tile, tl.arange(0, NET.padded_channels), NET)
        head_at = tile.matrices_at + NET.head_at
        a, a_dir = _products(e, e_dir, packed.down, packed_dir.down, head_at, stage, WIDTH, TANGENTS, NET)
    for above in range(1, NET.depth):
        layer = NET.depth - above
        row, at = _row(tile, chunk, layer, NET), _hidden_at(tile, layer, NET)
        d, d_dir = down_through_activation(a, a_dir, packed, packed_dir, streams, sums, tile, layer, row, units, NET)
        a, a_dir = _products(d, d_dir, packed.down, packed_dir.down, at, stage, WIDTH, TANGENTS, NET)
    first_row = _row(tile, chunk, 0, NET)
    d, d_dir = down_through_activation(a, a_dir, packed, packed_dir, streams, sums, tile, 0, first_row, units, NET)
    if io.coords_grad is not None:
        INPUTS: tl.constexpr = NET.padded_inputs
        x, x_dir = _products(d, d_dir, packed.down, packed_dir.down, tile.matrices_at, stage, INPUTS, TANGENTS, NET)
        write(io.coords_grad, x_dir if TANGENTS else x, tile, tl.arange(0, INPUTS), NET.inputs, NET)


@triton.jit
def forward_kernel(
    io: InputsAndOutputs,
    objective: Objective,
    packed: Packed,
    stage: tl.tensor,
    chunk: Chunk,
    NET: tl.constexpr,
) -> None:
    """The outputs, or their squared error."""
    tile = locate(tl.program_id(0), chunk, NET)
    no_direction, no_streams = (
        Packed(None, None, None, None, None, None, None),
        Streams(None, None, None, None, None, None, None, None),
    )
    y, _ = _go_up(io, packed, no_direction, no_streams, stage, tile, chunk, NET)
    finish_outputs(y, objective, tile, tl.arange(0, NET.padded_channels), NET)


@triton.jit
def gradient_kernel(
    io: InputsAndOutputs,
    objective: Objective,
    packed: Packed,
    streams: Streams,
    sums: Sums,
    stage: tl.tensor,
    chunk: Chunk,
    NET: tl.constexpr,
) -> None:
    """The gradient by the shifts and the caller's tensors, and the factors of the weights' gradients."""
    tile = locate(tl.program_id(0), chunk, NET)
    no_direction = Packed(None, None, None, None, None, None, None)
    y, _ = _go_up(io, packed, no_direction, streams, stage, tile, chunk, NET)
    a, _ = start_backward(y, y, objective, tile, tl.arange(0, NET.padded_channels), NET)
    _go_down(a, a, io, packed, no_direction, streams, sums, stage, tile, chunk, NET)


@triton.jit
def curvature_kernel(
    io: InputsAndOutputs,
    objective: Objective,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    sums: Sums,
    stage: tl.tensor,
    chunk: Chunk,
    NET: tl.constexpr,
) -> None:
    """The derivative of all that `gradient_kernel` gives, along the directions."""
    tile = locate(tl.program_id(0), chunk, NET)
    y, y_dir = _go_up(io, packed, packed_dir, streams, stage, tile, chunk, NET)
    a, a_dir = start_backward(y, y_dir, objective, tile, tl.arange(0, NET.padded_channels), NET)
    _go_down(a, a_dir, io, packed, packed_dir, streams, sums, stage, tile, chunk, NET)
