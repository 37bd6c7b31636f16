"""A launch a layer, for networks that are too wide for one: a matrix product with all else fused into its end.

A program takes a block of columns of one tile. Neighbouring programs share the tile, which the L2
cache then holds. `streams` points at the layer that a kernel writes, and `packed` at the matrix that it reads.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.arguments import Chunk, InputsAndOutputs, Objective, Packed, Streams, Sums, Tile
from mscn_fast.kernels.arithmetic import add_streamed_product, add_streamed_products, remainder
from mscn_fast.kernels.steps import (
    add_offsets,
    down_through_activation,
    enter_head,
    finish_outputs,
    keep,
    locate,
    narrow_products,
    places,
    read_inputs,
    start_backward,
    up_through_activation,
    write,
)


@triton.jit
def locate_block(
    chunk: Chunk,
    COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> tuple[Tile, tl.tensor]:
    """This program's tile, and its first column."""
    ACROSS: tl.constexpr = COLUMNS // BLOCK
    return locate(tl.program_id(0) // ACROSS, chunk, NET), tl.program_id(0) % ACROSS * BLOCK


@triton.jit
def _products(
    x: tl.tensor,
    x_dir: tl.tensor,
    matrix: tl.tensor,
    matrix_dir: tl.tensor,
    tile: Tile,
    column: tl.tensor,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """A block of a stream times a matrix, and the tangent of that."""
    rows_at, at = tile.number * (NET.streams * NET.tile * INNER), tile.matrices_at + column * INNER
    z = tl.zeros((NET.tile, BLOCK), tl.float32)
    z_dir = z
    if matrix_dir is not None:
        z_dir = add_streamed_product(z_dir, x + rows_at, matrix_dir + at, INNER, NET)
    if x_dir is None:
        z = add_streamed_product(z, x + rows_at, matrix + at, INNER, NET)
    else:
        z, z_dir = add_streamed_products(z, z_dir, x + rows_at, x_dir + rows_at, matrix + at, INNER, NET)
    return z, z_dir


@triton.jit
def inputs_kernel(io: InputsAndOutputs, chunk: Chunk, BLOCK: tl.constexpr, NET: tl.constexpr) -> None:
    """Turns the caller's coordinates into a stream."""
    tile, column = locate_block(chunk, NET.padded_inputs, BLOCK, NET)
    read_inputs(io, tile, column + tl.arange(0, BLOCK), NET)


@triton.jit
def layer_up_kernel(
    x: tl.tensor,
    x_dir: tl.tensor,
    io: InputsAndOutputs,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    remainders: tl.tensor,
    objective: Objective,
    sums: Sums,
    layer: tl.tensor,
    chunk: Chunk,
    IS_OUTPUT: tl.constexpr,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """One hidden layer. Without `x` it reads narrow coordinates."""
    tile, column = locate_block(chunk, NET.padded_width, BLOCK, NET)
    row, columns = tile.number * NET.tile, column + tl.arange(0, BLOCK)
    if x is None:
        z, z_dir = narrow_products(io, packed, packed_dir, tile, columns, NET)
    else:
        z, z_dir = _products(x, x_dir, packed.up, packed_dir.up, tile, column, INNER, BLOCK, NET)
    h, h_dir = up_through_activation(z, z_dir, packed, packed_dir, streams, tile, layer, row, columns, NET)
    keep(remainders, row, places(columns, NET.padded_width, NET), remainder(h, NET), NET.padded_width)
    if IS_OUTPUT:  # Triton 3.5 cannot ask whether `objective` is None
        if NET.order == 0:
            finish_outputs(h, objective, tile, columns, NET)
        else:
            a, a_dir = start_backward(h, h_dir, objective, tile, columns, NET)
            tl.debug_barrier()  # a slope may be read by another thread than wrote it
            down_through_activation(a, a_dir, packed, packed_dir, streams, sums, tile, layer, row, columns, NET)


@triton.jit
def head_kernel(
    x: tl.tensor,
    x_dir: tl.tensor,
    remainders: tl.tensor,
    io: InputsAndOutputs,
    packed: Packed,
    packed_dir: Packed,
    objective: Objective,
    sums: Sums,
    chunk: Chunk,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """The last, linear layer and the objective. Two more products put back what rounding took from the factors."""
    WIDTH: tl.constexpr = NET.padded_width
    tile, column = locate_block(chunk, NET.padded_channels, BLOCK, NET)
    columns = column + tl.arange(0, BLOCK)
    y, y_dir = _products(x, x_dir, packed.up, packed_dir.up, tile, column, WIDTH, BLOCK, NET)
    if remainders is not None:
        rows_at, at = tile.number * (NET.tile * WIDTH), tile.matrices_at + column * WIDTH
        y = add_streamed_product(y, x + rows_at, packed.head_remainder + at, WIDTH, NET)
        y = add_streamed_product(y, remainders + rows_at, packed.up + at, WIDTH, NET)
    y, y_dir = add_offsets(y, y_dir, packed, packed_dir, tile, NET.depth * WIDTH + columns)
    if NET.order == 0:
        finish_outputs(y, objective, tile, columns, NET)
    else:
        a, a_dir = start_backward(y, y_dir, objective, tile, columns, NET)
        enter_head(a, a_dir, io, sums, tile, columns, NET)


@triton.jit
def layer_down_kernel(
    d: tl.tensor,
    d_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    sums: Sums,
    layer: tl.tensor,
    chunk: Chunk,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """From the adjoints above, through their matrix and this layer's activation."""
    tile, column = locate_block(chunk, NET.padded_width, BLOCK, NET)
    a, a_dir = _products(d, d_dir, packed.down, packed_dir.down, tile, column, INNER, BLOCK, NET)
    row, columns = tile.number * NET.tile, column + tl.arange(0, BLOCK)
    down_through_activation(a, a_dir, packed, packed_dir, streams, sums, tile, layer, row, columns, NET)


@triton.jit
def coords_gradient_kernel(
    d: tl.tensor,
    d_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    coords_grad: tl.tensor,
    chunk: Chunk,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """From the first layer's adjoints to the coordinates."""
    tile, column = locate_block(chunk, NET.padded_inputs, BLOCK, NET)
    a, a_dir = _products(d, d_dir, packed.down, packed_dir.down, tile, column, NET.padded_width, BLOCK, NET)
    write(coords_grad, a_dir if NET.order == 2 else a, tile, column + tl.arange(0, BLOCK), NET.inputs, NET)
