"""A jet and its gradient, a launch a layer. csrc/cpu/jet_tile.h has the equations.

The streams are the value, a tangent t_i for each axis, and the second-order ones: one for each pair of axes, or in
the backward pass one for each output where that is fewer. A program takes the same block of each stream in turn.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.activations import activate
from mscn_fast.kernels.arguments import Chunk, InputsAndOutputs, JetStreams, Objective, Packed, Sums, Tile
from mscn_fast.kernels.arithmetic import add_streamed_product, rounded
from mscn_fast.kernels.layers import locate_block
from mscn_fast.kernels.steps import add_up_rows, keep, narrow_products, places, read, recall, write


@triton.jit
def _row(tile: Tile, stream: tl.tensor, STREAMS: tl.constexpr, NET: tl.constexpr) -> tl.tensor:
    return (tile.number * STREAMS + stream) * NET.tile


@triton.jit
def _product(
    x: tl.tensor,
    stream: tl.tensor,
    matrix: tl.tensor,
    tile: Tile,
    column: tl.tensor,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> tl.tensor:
    rows, zeros = x + _row(tile, stream, NET.streams, NET) * INNER, tl.zeros((NET.tile, BLOCK), tl.float32)
    return add_streamed_product(zeros, rows, matrix + tile.matrices_at + column * INNER, INNER, NET)


@triton.jit
def _pair(i: tl.tensor, j: tl.tensor) -> tl.tensor:
    high = tl.maximum(i, j)
    return high * (high + 1) // 2 + tl.minimum(i, j)


@triton.jit
def _cotangent(objective: Objective, tile: Tile, channels: tl.tensor, entry: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    ENTRIES: tl.constexpr = 1 + NET.inputs + NET.inputs * NET.inputs
    WIDTH: tl.constexpr = NET.channels * ENTRIES
    return read(objective.cotangent + tile.position * WIDTH, tile, channels * ENTRIES + entry, WIDTH, NET)


@triton.jit
def _both_cotangents(
    objective: Objective, tile: Tile, channels: tl.tensor, i: tl.tensor, j: tl.tensor, NET: tl.constexpr
) -> tl.tensor:
    """Of the Hessian's entries ij and ji."""
    one = _cotangent(objective, tile, channels, 1 + (1 + i) * NET.inputs + j, NET)
    return one + _cotangent(objective, tile, channels, 1 + (1 + j) * NET.inputs + i, NET)


@triton.jit
def _pull(
    tangents: tl.tuple, second: tl.tensor, i: tl.tensor, objective: Objective, tile: Tile, NET: tl.constexpr
) -> tl.tensor:
    """The sum over j of (M_ij + M_ji) t_j, for the M of one second-order stream."""
    total = tl.zeros_like(tangents[0])
    for j in tl.static_range(NET.inputs):
        if NET.by_output:
            total += _both_cotangents(objective, tile, second + tl.arange(0, 1), i, j, NET) * tangents[j]
        else:
            total += tl.where(_pair(i, j) == second, 1.0 + (i == j), 0.0) * tangents[j]
    return total


@triton.jit
def _add_pulls(
    pulls: tl.tuple,
    c: tl.tensor,
    tangents: tl.tuple,
    second: tl.tensor,
    objective: Objective,
    tile: Tile,
    NET: tl.constexpr,
) -> tl.tuple:
    added = ()
    for i in tl.static_range(NET.inputs):
        added += (pulls[i] + c * _pull(tangents, second, i, objective, tile, NET),)
    return added


@triton.jit
def _keep_before(
    streams: JetStreams, tile: Tile, stream: tl.tensor, at: tl.tensor, block: tl.tensor, NET: tl.constexpr
) -> None:
    keep(streams.before, _row(tile, stream - 1, NET.streams - 1, NET), at, rounded(block, NET), NET.padded_width)


@triton.jit
def _hand_on(
    target: tl.tensor, tile: Tile, stream: tl.tensor, at: tl.tensor, block: tl.tensor, NET: tl.constexpr
) -> None:
    keep(target, _row(tile, stream, NET.streams, NET), at, rounded(block, NET), NET.padded_width)


@triton.jit
def jet_up_kernel(
    x: tl.tensor,
    io: InputsAndOutputs,
    packed: Packed,
    streams: JetStreams,
    objective: Objective,
    layer: tl.tensor,
    chunk: Chunk,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """One hidden layer. Without `x` it is the first, whose tangents are its weights."""
    WIDTH: tl.constexpr = NET.padded_width
    tile, column = locate_block(chunk, WIDTH, BLOCK, NET)
    columns, zeros = column + tl.arange(0, BLOCK), tl.zeros((NET.tile, BLOCK), tl.float32)
    at = places(columns, WIDTH, NET)
    if x is None:
        u = narrow_products(io, packed, Packed(None, None, None, None, None, None, None), tile, columns, NET)[0]
    else:
        u = _product(x, 0, packed.up, tile, column, WIDTH, BLOCK, NET)
    u += tl.load(packed.offsets + tile.offsets_at + layer * WIDTH + columns)[None, :]
    keep(streams.angles, tile.number * NET.tile, at, u, WIDTH)
    h, slope, bend, _ = activate(u, layer, packed.parameters, NET)
    _hand_on(streams.outputs, tile, 0, at, h, NET)
    tangents = ()
    for i in tl.static_range(NET.inputs):
        if x is None:
            t = zeros + tl.load(packed.exact_first + tile.matrices_at + i * WIDTH + columns)[None, :]
        else:
            t = _product(x, 1 + i, packed.up, tile, column, WIDTH, BLOCK, NET)
        _keep_before(streams, tile, 1 + i, at, t, NET)
        _hand_on(streams.outputs, tile, 1 + i, at, slope * t, NET)
        tangents += (t,)
    for second in range(NET.streams - 1 - NET.inputs):
        stream, source = 1 + NET.inputs + second, zeros
        q = zeros if x is None else _product(x, stream, packed.up, tile, column, WIDTH, BLOCK, NET)
        for axis in tl.static_range(NET.inputs):
            source += tangents[axis] * _pull(tangents, second, axis, objective, tile, NET)
        _keep_before(streams, tile, stream, at, q, NET)
        _hand_on(streams.outputs, tile, stream, at, slope * q + bend * (0.5 * source), NET)


@triton.jit
def jet_head_kernel(
    x: tl.tensor, packed: Packed, objective: Objective, chunk: Chunk, BLOCK: tl.constexpr, NET: tl.constexpr
) -> None:
    """The end of the forward pass."""
    AXES: tl.constexpr = NET.inputs
    ENTRIES: tl.constexpr = 1 + AXES + AXES * AXES
    tile, column = locate_block(chunk, NET.padded_channels, BLOCK, NET)
    columns = column + tl.arange(0, BLOCK)
    bias = tl.load(packed.offsets + tile.offsets_at + NET.depth * NET.padded_width + columns)
    for entry in range(ENTRIES):
        stream = tl.where(entry <= AXES, entry, 1 + AXES + _pair((entry - 1) // AXES - 1, (entry - 1) % AXES))
        y = _product(x, stream, packed.up, tile, column, NET.padded_width, BLOCK, NET)
        y += tl.where(entry == 0, bias, 0.0)[None, :]
        write(objective.outputs, y, tile, columns * ENTRIES + entry, NET.channels * ENTRIES, NET)


@triton.jit
def _keep_end(
    target: tl.tensor,
    tile: Tile,
    stream: tl.tensor,
    columns: tl.tensor,
    block: tl.tensor,
    WIDTH: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    keep(target, _row(tile, stream, NET.streams, NET), places(columns, WIDTH, NET), rounded(block, NET), WIDTH)


@triton.jit
def jet_ends_kernel(
    io: InputsAndOutputs, objective: Objective, sums: Sums, chunk: Chunk, BLOCK: tl.constexpr, NET: tl.constexpr
) -> None:
    """Writes out the streams at both ends of the network: the outputs' adjoints, and the coordinates."""
    AXES: tl.constexpr = NET.inputs
    CHANNELS: tl.constexpr = NET.padded_channels
    tile, column = locate_block(chunk, CHANNELS, BLOCK, NET)
    columns, every_row = column + tl.arange(0, BLOCK), tl.zeros((NET.tile, 1), tl.float32)
    a = _cotangent(objective, tile, columns, 0, NET)
    add_up_rows(sums.offsets, a, tile, NET.depth * NET.padded_width + columns, NET)
    for entry in range(1 + AXES):
        a = _cotangent(objective, tile, columns, entry, NET)
        _keep_end(io.output_adjoints, tile, entry, columns, a, CHANNELS, NET)
    if NET.by_output:
        for output in range(NET.channels):
            a = every_row + (columns == output)[None, :]
            _keep_end(io.output_adjoints, tile, 1 + AXES + output, columns, a, CHANNELS, NET)
    else:
        for j in range(AXES):
            for i in range(j + 1):
                a = _both_cotangents(objective, tile, columns, i, j, NET) * tl.where(i == j, 0.5, 1.0)
                _keep_end(io.output_adjoints, tile, 1 + AXES + _pair(i, j), columns, a, CHANNELS, NET)
    if io.inputs is not None and column == 0:
        axes = tl.arange(0, NET.padded_inputs)
        x = read(io.coords + tile.coords_at, tile, axes, AXES, NET)
        _keep_end(io.inputs, tile, 0, axes, x, NET.padded_inputs, NET)
        for stream in range(1, NET.streams):
            x = every_row + ((axes == stream - 1) & (axes < AXES))[None, :]
            _keep_end(io.inputs, tile, stream, axes, x, NET.padded_inputs, NET)


@triton.jit
def jet_down_kernel(
    d: tl.tensor,
    packed: Packed,
    streams: JetStreams,
    objective: Objective,
    sums: Sums,
    layer: tl.tensor,
    chunk: Chunk,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """From the adjoints above, through their matrix and this layer's activation."""
    tile, column = locate_block(chunk, NET.padded_width, BLOCK, NET)
    columns, zeros = column + tl.arange(0, BLOCK), tl.zeros((NET.tile, BLOCK), tl.float32)
    at = places(columns, NET.padded_width, NET)
    u = recall(streams.angles, tile.number * NET.tile, at, NET)
    _, slope, bend, twist = activate(u, layer, packed.parameters, NET)
    tangents, pulls, bent = (), (), zeros
    for axis in tl.static_range(NET.inputs):
        tangents += (recall(streams.before, _row(tile, axis, NET.streams - 1, NET), at, NET),)
        pulls += (zeros,)
    for second in range(NET.streams - 1 - NET.inputs):
        stream = 1 + NET.inputs + second
        c = _product(d, stream, packed.down, tile, column, INNER, BLOCK, NET)
        bent += c * recall(streams.before, _row(tile, stream - 1, NET.streams - 1, NET), at, NET)
        _hand_on(streams.adjoints, tile, stream, at, c * slope, NET)
        pulls = _add_pulls(pulls, c, tangents, second, objective, tile, NET)
    total = bend * bent
    for i in tl.static_range(NET.inputs):
        b = _product(d, 1 + i, packed.down, tile, column, INNER, BLOCK, NET)
        total += (bend * b + twist * (0.5 * pulls[i])) * tangents[i]
        _hand_on(streams.adjoints, tile, 1 + i, at, b * slope + bend * pulls[i], NET)
    total += slope * _product(d, 0, packed.down, tile, column, INNER, BLOCK, NET)
    add_up_rows(sums.offsets, total, tile, layer * NET.padded_width + columns, NET)
    _hand_on(streams.adjoints, tile, 0, at, total, NET)
