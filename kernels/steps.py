"""Device functions for the steps of a pass, shared by the whole-network kernels and the layer kernels.

    up     u = W h_in + m        u_dir = W h_in_dir + W_dir h_in + m_dir       h = f(u)
    down   d = a f'(u)           d_dir = a_dir f'(u) + a f''(u) u_dir
           a_in = W^T d          a_in_dir = W^T d_dir + W_dir^T d

With scales s, the product z = W h_in is scaled first: u = s z + m, and s d goes on down.
Below the curvature pass a tangent is a placeholder that nothing reads, and the compiler drops it.
Rows past a signal's end get zero adjoints at the top, so no sum below needs a mask.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.activations import activate
from mscn_fast.kernels.arguments import Chunk, InputsAndOutputs, Objective, Packed, Streams, Sums, Tile
from mscn_fast.kernels.arithmetic import rounded


@triton.jit
def locate(number: tl.tensor, chunk: Chunk, NET: tl.constexpr) -> Tile:
    in_chunk = (number // chunk.tiles).to(tl.int64)
    signal = chunk.first_signal + in_chunk
    start = chunk.first_point + number % chunk.tiles * NET.tile
    position = signal * chunk.points + start
    coords_at = (position if NET.own_coords else start.to(tl.int64)) * NET.inputs
    matrices_at = in_chunk * (NET.matrix_numbers if NET.own_weights else 0)
    offsets_at = in_chunk * NET.offset_numbers
    return Tile(number.to(tl.int64), signal, chunk.points - start, position, coords_at, matrices_at, offsets_at)


@triton.jit
def places(columns: tl.tensor, WIDTH: tl.constexpr, NET: tl.constexpr) -> tl.tensor:
    """Of some columns, in a tile's rows of a row-major tensor."""
    return tl.arange(0, NET.tile)[:, None] * WIDTH + columns[None, :]


@triton.jit
def _inside(tile: Tile, columns: tl.tensor, WIDTH: tl.constexpr, NET: tl.constexpr) -> tl.tensor:
    return (tl.arange(0, NET.tile)[:, None] < tile.count) & (columns[None, :] < WIDTH)


@triton.jit
def read(rows: tl.tensor, tile: Tile, columns: tl.tensor, WIDTH: tl.constexpr, NET: tl.constexpr) -> tl.tensor:
    return tl.load(rows + places(columns, WIDTH, NET), _inside(tile, columns, WIDTH, NET), 0.0)


@triton.jit
def write(
    tensor: tl.tensor,
    block: tl.tensor,
    tile: Tile,
    columns: tl.tensor,
    WIDTH: tl.constexpr,
    NET: tl.constexpr,
) -> None:
    """Into one of the caller's [B, N, WIDTH] tensors."""
    tl.store(tensor + tile.position * WIDTH + places(columns, WIDTH, NET), block, _inside(tile, columns, WIDTH, NET))


@triton.jit
def keep(stream: tl.tensor, row: tl.tensor, at: tl.tensor, block: tl.tensor, WIDTH: tl.constexpr) -> None:
    if stream is not None:
        tl.store(stream + row * WIDTH + at, block)


@triton.jit
def read_inputs(io: InputsAndOutputs, tile: Tile, columns: tl.tensor, NET: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The coordinates and their direction as factors, which are also kept if a later step wants them."""
    row, at = tile.number * NET.tile, places(columns, NET.padded_inputs, NET)
    x = rounded(read(io.coords + tile.coords_at, tile, columns, NET.inputs, NET), NET)
    keep(io.inputs, row, at, x, NET.padded_inputs)
    x_dir = x
    if io.coords_dir is not None:
        x_dir = rounded(read(io.coords_dir + tile.position * NET.inputs, tile, columns, NET.inputs, NET), NET)
        keep(io.inputs_dir, row, at, x_dir, NET.padded_inputs)
    return x, x_dir


@triton.jit
def _add_outer_products(
    total: tl.tensor,
    coords: tl.tensor,
    matrix: tl.tensor,
    tile: Tile,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tl.tensor:
    rows = tl.arange(0, NET.tile)
    for axis in tl.static_range(NET.inputs):
        x = tl.load(coords + rows * NET.inputs + axis, rows < tile.count, 0.0)
        total += x[:, None] * tl.load(matrix + tile.matrices_at + axis * NET.padded_width + columns)[None, :]
    return total


@triton.jit
def narrow_products(
    io: InputsAndOutputs,
    packed: Packed,
    packed_dir: Packed,
    tile: Tile,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The first layer's product in fp32: a reduced precision cannot tell neighbouring coordinates apart."""
    coords, zeros = io.coords + tile.coords_at, tl.zeros((NET.tile, columns.shape[0]), tl.float32)
    z, z_dir = _add_outer_products(zeros, coords, packed.exact_first, tile, columns, NET), zeros
    if io.coords_dir is not None:
        coords_dir = io.coords_dir + tile.position * NET.inputs
        z_dir = _add_outer_products(z_dir, coords_dir, packed.exact_first, tile, columns, NET)
    if packed_dir.exact_first is not None:
        z_dir = _add_outer_products(z_dir, coords, packed_dir.exact_first, tile, columns, NET)
    return z, z_dir


@triton.jit
def _scaled(
    z: tl.tensor,
    z_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    tile: Tile,
    units: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    scale = tl.load(packed.scales + tile.offsets_at + units)[None, :]
    z_dir *= scale
    if packed_dir.scales is not None:
        z_dir += z * tl.load(packed_dir.scales + tile.offsets_at + units)[None, :]
    return z * scale, z_dir


@triton.jit
def add_offsets(
    z: tl.tensor,
    z_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    tile: Tile,
    units: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """`units` counts through all layers."""
    z += tl.load(packed.offsets + tile.offsets_at + units)[None, :]
    if packed_dir.offsets is not None:
        z_dir += tl.load(packed_dir.offsets + tile.offsets_at + units)[None, :]
    return z, z_dir


@triton.jit
def up_through_activation(
    z: tl.tensor,
    z_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    tile: Tile,
    layer: tl.tensor,
    row: tl.tensor,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """From a layer's products to its outputs, in fp32. What later steps need goes to the streams, from `row` on."""
    at, units = places(columns, NET.padded_width, NET), layer * NET.padded_width + columns
    if packed.scales is not None:
        keep(streams.products, row, at, rounded(z, NET), NET.padded_width)
        keep(streams.products_dir, row, at, rounded(z_dir, NET), NET.padded_width)
        z, z_dir = _scaled(z, z_dir, packed, packed_dir, tile, units)
    u, u_dir = add_offsets(z, z_dir, packed, packed_dir, tile, units)
    h, slope, bend, _ = activate(u, layer, packed.parameters, NET)
    if streams.slopes is not None:
        stored = slope if streams.slopes.dtype.element_ty == tl.float16 else rounded(slope, NET)
        keep(streams.slopes, row, at, stored, NET.padded_width)
    keep(streams.bends, row, at, rounded(bend * u_dir, NET), NET.padded_width)
    h_dir = slope * u_dir
    keep(streams.outputs, row, at, rounded(h, NET), NET.padded_width)
    keep(streams.outputs_dir, row, at, rounded(h_dir, NET), NET.padded_width)
    return h, h_dir


@triton.jit
def add_up_rows(sums: tl.tensor, block: tl.tensor, tile: Tile, units: tl.tensor, NET: tl.constexpr) -> None:
    if sums is not None:
        tl.store(sums + tile.number * NET.offset_numbers + units, tl.sum(block, 0))


@triton.jit
def recall(stream: tl.tensor, row: tl.tensor, at: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    return tl.load(stream + row * NET.padded_width + at).to(tl.float32)


@triton.jit
def down_through_activation(
    a: tl.tensor,
    a_dir: tl.tensor,
    packed: Packed,
    packed_dir: Packed,
    streams: Streams,
    sums: Sums,
    tile: Tile,
    layer: tl.tensor,
    row: tl.tensor,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """From the adjoints of a layer's outputs to those of its products, as factors."""
    at, units = places(columns, NET.padded_width, NET), layer * NET.padded_width + columns
    slope = recall(streams.slopes, row, at, NET)
    if NET.order == 2:
        a_dir = a_dir * slope + a * recall(streams.bends, row, at, NET)
    a *= slope
    add_up_rows(sums.offsets, a_dir if NET.order == 2 else a, tile, units, NET)
    if sums.scales is not None:
        terms = (a_dir if NET.order == 2 else a) * recall(streams.products, row, at, NET)
        if NET.order == 2:
            terms += a * recall(streams.products_dir, row, at, NET)
        add_up_rows(sums.scales, terms, tile, units, NET)
    if packed.scales is not None:
        a, a_dir = _scaled(a, a_dir, packed, packed_dir, tile, units)
    d, d_dir = rounded(a, NET), rounded(a_dir, NET)
    keep(streams.adjoints, row, at, d, NET.padded_width)
    keep(streams.adjoints_dir, row, at, d_dir, NET.padded_width)
    return d, d_dir


@triton.jit
def _errors(y: tl.tensor, targets: tl.tensor, tile: Tile, columns: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    if targets is not None:
        y -= read(targets + tile.position * NET.channels, tile, columns, NET.channels, NET)
    return tl.where(_inside(tile, columns, NET.channels, NET), y, 0.0)


@triton.jit
def finish_outputs(y: tl.tensor, objective: Objective, tile: Tile, columns: tl.tensor, NET: tl.constexpr) -> None:
    """The end of the forward pass: stores the outputs, or adds up their error."""
    if objective.targets is None:
        write(objective.outputs, y, tile, columns, NET.channels, NET)
    else:
        error = _errors(y, objective.targets, tile, columns, NET)
        tl.store(objective.loss_sums + tl.program_id(0), tl.sum(error * error) * objective.per_value)


@triton.jit
def start_backward(
    y: tl.tensor,
    y_dir: tl.tensor,
    objective: Objective,
    tile: Tile,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """From the outputs to their adjoints."""
    a_dir = tl.zeros_like(y)
    if objective.targets is None:
        a = read(objective.cotangent + tile.position * NET.channels, tile, columns, NET.channels, NET)
        if objective.cotangent_grad is not None:
            write(objective.cotangent_grad, y_dir, tile, columns, NET.channels, NET)
    else:
        slope = 2.0 * objective.per_value
        if objective.cotangent is not None:
            slope *= tl.load(objective.cotangent + tile.signal)
        error = _errors(y, objective.targets, tile, columns, NET)
        a = error * slope
        if NET.order == 2:
            error_dir = _errors(y_dir, objective.targets_dir, tile, columns, NET)
            a_dir = error_dir * slope
            if objective.loss_sums is not None:
                tl.store(objective.loss_sums + tl.program_id(0), tl.sum(error * error_dir) * 2.0 * objective.per_value)
        if objective.targets_grad is not None:
            write(objective.targets_grad, -(a_dir if NET.order == 2 else a), tile, columns, NET.channels, NET)
    return a, a_dir


@triton.jit
def enter_head(
    a: tl.tensor,
    a_dir: tl.tensor,
    io: InputsAndOutputs,
    sums: Sums,
    tile: Tile,
    columns: tl.tensor,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The outputs' adjoints as factors, summed for the head's bias and kept for its weights."""
    add_up_rows(sums.offsets, a_dir if NET.order == 2 else a, tile, NET.depth * NET.padded_width + columns, NET)
    row, at = tile.number * NET.tile, places(columns, NET.padded_channels, NET)
    d, d_dir = rounded(a, NET), rounded(a_dir, NET)
    keep(io.output_adjoints, row, at, d, NET.padded_channels)
    keep(io.output_adjoints_dir, row, at, d_dir, NET.padded_channels)
    return d, d_dir
