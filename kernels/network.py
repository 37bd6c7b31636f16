"""The whole network in one kernel: outputs or loss (order 0), gradient (1), and curvature (2).

A program takes a tile of coordinates through every layer. Activations live in registers and in a
small scratch area of its own, sized to stay in cache; for the way down it keeps only the angles.
csrc/cpu/tile.h has the equations. A name that ends in `_dir` is a direction or a tangent.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.primitives import (
    add_block,
    add_column_sums,
    finish_outputs,
    load_block,
    load_row,
    product,
    sincos,
    store_block,
)


@triton.jit
def _times_weight(
    x: tl.tensor, weight: tl.tensor, total: tl.tensor, stage: tl.tensor,
    OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, UP: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """total + x @ weight.T on the way UP, and total + x @ weight on the way down."""
    K: tl.constexpr = x.shape[1]
    SLICE: tl.constexpr = min(K, 32 if PRECISION == "bf16" or PRECISION == "fp16" else 16)
    columns = tl.arange(0, total.shape[1])
    if ORDER == 0 and K <= SLICE * (1 if SLICE == 16 else 2) and total.shape[1] <= 64:
        total = product(x, tl.trans(load_block(weight, columns, OUTPUTS, tl.arange(0, K), INPUTS)), total, PRECISION)
    else:
        # A whole factor would not fit the registers, so x goes through `stage` and comes back in slices. That also
        # keeps Triton from seeing a chain of products, for which it would give every warp all the columns.
        rows = tl.arange(0, x.shape[0])[:, None] * K
        tl.debug_barrier()
        tl.store(stage + rows + tl.arange(0, K)[None, :], x)
        tl.debug_barrier()
        for start in tl.range(0, K, SLICE):
            inner = start + tl.arange(0, SLICE)
            if UP:
                factor = tl.trans(load_block(weight, columns, OUTPUTS, inner, INPUTS))
            else:
                factor = load_block(weight, inner, OUTPUTS, columns, INPUTS)
            total = product(tl.load(stage + rows + inner[None, :]), factor, total, PRECISION)
    return total


@triton.jit
def _up(
    x: tl.tensor, x_dir: tl.tensor, weight: tl.tensor, weight_dir: tl.tensor, weight_at: tl.tensor,
    offset: tl.tensor, offset_dir: tl.tensor, offset_at: tl.tensor, stage: tl.tensor, HAS_X_DIR: tl.constexpr,
    OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, PADDED: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    columns, zero = tl.arange(0, PADDED), tl.zeros((x.shape[0], PADDED), tl.float32)
    u = _times_weight(x, weight + weight_at, zero, stage, OUTPUTS, INPUTS, True, ORDER, PRECISION)
    u += load_row(offset + offset_at, columns, OUTPUTS)
    u_dir = zero
    if ORDER == 2:
        if HAS_X_DIR:
            u_dir = _times_weight(x_dir, weight + weight_at, u_dir, stage, OUTPUTS, INPUTS, True, ORDER, PRECISION)
        if weight_dir is not None:
            u_dir = _times_weight(x, weight_dir + weight_at, u_dir, stage, OUTPUTS, INPUTS, True, ORDER, PRECISION)
        if offset_dir is not None:
            u_dir += load_row(offset_dir + offset_at, columns, OUTPUTS)
    return u, u_dir


@triton.jit
def _add_weight_sums(
    d: tl.tensor, d_dir: tl.tensor, x: tl.tensor, x_dir: tl.tensor, sums: tl.tensor, stage: tl.tensor,
    HAS_X_DIR: tl.constexpr, OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    TILE: tl.constexpr = d.shape[0]
    M: tl.constexpr = d.shape[1]
    N: tl.constexpr = x.shape[1]
    SLICE: tl.constexpr = min(M, 32 if (PRECISION == "bf16" or PRECISION == "fp16") and N <= 64 else 16)
    rows = stage + tl.arange(0, TILE)[:, None] * M
    tl.debug_barrier()
    tl.store(rows + tl.arange(0, M)[None, :], d_dir if ORDER == 2 else d)
    if ORDER == 2 and HAS_X_DIR:
        tl.store(rows + TILE * M + tl.arange(0, M)[None, :], d)
    tl.debug_barrier()
    for start in tl.range(0, M, SLICE):
        part = start + tl.arange(0, SLICE)
        total = product(tl.trans(tl.load(rows + part[None, :])), x, tl.zeros((SLICE, N), tl.float32), PRECISION)
        if ORDER == 2 and HAS_X_DIR:
            total = product(tl.trans(tl.load(rows + TILE * M + part[None, :])), x_dir, total, PRECISION)
        add_block(sums, part, OUTPUTS, tl.arange(0, N), INPUTS, total)


@triton.jit
def _back(
    d: tl.tensor, d_dir: tl.tensor, weight: tl.tensor, weight_dir: tl.tensor, weight_at: tl.tensor, stage: tl.tensor,
    OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, PADDED: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    zero = tl.zeros((d.shape[0], PADDED), tl.float32)
    a_dir = zero
    if ORDER == 2:
        a_dir = _times_weight(d_dir, weight + weight_at, a_dir, stage, OUTPUTS, INPUTS, False, ORDER, PRECISION)
        if weight_dir is not None:
            a_dir = _times_weight(d, weight_dir + weight_at, a_dir, stage, OUTPUTS, INPUTS, False, ORDER, PRECISION)
    return _times_weight(d, weight + weight_at, zero, stage, OUTPUTS, INPUTS, False, ORDER, PRECISION), a_dir


@triton.jit
def _activate(
    u: tl.tensor, u_dir: tl.tensor, kept: tl.tensor, omega0: tl.tensor, ORDER: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    places = kept + tl.arange(0, u.shape[0])[:, None] * u.shape[1] + tl.arange(0, u.shape[1])[None, :]
    if ORDER > 0:
        tl.store(places, u * omega0)
    if ORDER == 2:
        tl.store(places + u.shape[0] * u.shape[1], u_dir * omega0)
    h, c = sincos(u * omega0)
    return h, c * u_dir * omega0


@triton.jit
def _down(
    d: tl.tensor, d_dir: tl.tensor, kept: tl.tensor, weight: tl.tensor, weight_dir: tl.tensor, weight_at: tl.tensor,
    weight_sums: tl.tensor, sums_at: tl.tensor, offset_sums: tl.tensor, offset_at: tl.tensor, stage: tl.tensor,
    omega0: tl.tensor, OUTPUTS: tl.constexpr, W: tl.constexpr, WP: tl.constexpr,
    ORDER: tl.constexpr, PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Through one weight matrix and the sine below it. omega0 is folded into the results."""
    places = kept + tl.arange(0, d.shape[0])[:, None] * WP + tl.arange(0, WP)[None, :]
    if weight_sums is not None:
        x, x_dir = sincos(tl.load(places))
        if ORDER == 2:
            x_dir *= tl.load(places + d.shape[0] * WP)
        _add_weight_sums(d, d_dir, x, x_dir, weight_sums + sums_at, stage, True, OUTPUTS, W, ORDER, PRECISION)
    a, a_dir = _back(d, d_dir, weight, weight_dir, weight_at, stage, OUTPUTS, W, WP, ORDER, PRECISION)
    # Loaded and computed again: holding them across the products would spill.
    h, c = sincos(tl.load(places, volatile=True))
    if ORDER == 2:
        a_dir = (a_dir * c - a * h * tl.load(places + d.shape[0] * WP, volatile=True)) * omega0
    a *= c * omega0
    if offset_sums is not None:
        add_column_sums(offset_sums + offset_at, tl.arange(0, WP), W, a_dir if ORDER == 2 else a)
    return a, a_dir


@triton.jit(
    do_not_specialize=[
        "signals",
        "points",
        "depth",
        "segments",
        "private",
        "own_coords",
        "own_first",
        "own_hidden",
        "own_head",
    ]
)
def network_kernel(
    coords: tl.tensor, first: tl.tensor, hidden: tl.tensor, offsets: tl.tensor, head: tl.tensor, head_bias: tl.tensor,
    top: tl.tensor, loss_weight: tl.tensor,
    coords_dir: tl.tensor, first_dir: tl.tensor, hidden_dir: tl.tensor, offsets_dir: tl.tensor, head_dir: tl.tensor,
    head_bias_dir: tl.tensor, top_dir: tl.tensor,
    coords_grad: tl.tensor, top_grad: tl.tensor, outputs: tl.tensor,
    first_sums: tl.tensor, hidden_sums: tl.tensor, offsets_sums: tl.tensor, head_sums: tl.tensor,
    head_bias_sums: tl.tensor, loss_sums: tl.tensor, scratch: tl.tensor,
    signals: tl.int32, points: tl.int32, depth: tl.int32, segments: tl.int32, private: tl.int32,
    own_coords: tl.int32, own_first: tl.int32, own_hidden: tl.int32, own_head: tl.int32,
    omega0: tl.float32, per_value: tl.float32,
    D: tl.constexpr, W: tl.constexpr, C: tl.constexpr, DP: tl.constexpr, WP: tl.constexpr, CP: tl.constexpr,
    ORDER: tl.constexpr, PRECISION: tl.constexpr, FIRST_PRECISION: tl.constexpr, HEAD_PRECISION: tl.constexpr,
    TILE: tl.constexpr,
) -> None:  # fmt: skip
    """D, W and C are the inputs, width and channels; DP, WP and CP the same, padded.

    A signal's tiles are dealt to `segments` jobs. With `private`, each job has its own slot in a
    signal's sums, and each program in shared ones, so that no order of additions is left to chance.
    `own_*` is 1 where every signal has its own copy of a tensor.
    """
    program = tl.program_id(0).to(tl.int64)
    KEPT: tl.constexpr = ORDER * TILE * WP  # floats a layer
    STAGE: tl.constexpr = 2 * TILE * max(DP, WP, CP)
    stage = scratch + program * (STAGE + depth * KEPT)
    kept, rows = stage + STAGE, tl.arange(0, TILE)
    for job in tl.range(tl.program_id(0), signals * segments, tl.num_programs(0), num_stages=1, disable_licm=True):
        signal = tl.cast(job // segments, tl.int64)
        own_slot, shared_slot = tl.where(private != 0, tl.cast(job, tl.int64), signal), program * private
        first_at, head_at = signal * own_first * W * D, signal * own_head * C * W
        hidden_at, offsets_at = signal * own_hidden * (depth - 1) * W * W, signal * depth * W
        for start in tl.range(job % segments * TILE, points, segments * TILE, num_stages=1, disable_licm=True):
            count, position = points - start, signal * points + start
            coords_at = (signal * own_coords * points + start) * D
            x = load_block(coords + coords_at, rows, count, tl.arange(0, DP), D)
            x_dir = x if coords_dir is None else load_block(coords_dir + position * D, rows, count, tl.arange(0, DP), D)
            u, u_dir = _up(x, x_dir, first, first_dir, first_at, offsets, offsets_dir, offsets_at, stage,
                           coords_dir is not None, W, D, WP, ORDER, FIRST_PRECISION)  # fmt: skip
            h, h_dir = _activate(u, u_dir, kept, omega0, ORDER)
            if hidden is not None:
                for layer in tl.range(1, depth, num_stages=1, disable_licm=True):
                    u, u_dir = _up(h, h_dir, hidden, hidden_dir, hidden_at + (layer - 1) * W * W, offsets, offsets_dir,
                                   offsets_at + layer * W, stage, True, W, W, WP, ORDER, PRECISION)  # fmt: skip
                    h, h_dir = _activate(u, u_dir, kept + layer * KEPT, omega0, ORDER)
            y, y_dir = _up(h, h_dir, head, head_dir, head_at, head_bias, head_bias_dir, signal * C, stage,
                           True, C, W, CP, ORDER, HEAD_PRECISION)  # fmt: skip
            e, e_dir = finish_outputs(y, y_dir, position * C, rows, count, tl.arange(0, CP), top, top_dir, top_grad,
                                      outputs, loss_weight, signal, loss_sums, own_slot * C, per_value,
                                      C, ORDER)  # fmt: skip
            if ORDER > 0:
                tl.debug_barrier()  # the kept angles may be read by other threads than wrote them
                if head_bias_sums is not None:
                    add_column_sums(head_bias_sums + own_slot * C, tl.arange(0, CP), C, e_dir if ORDER == 2 else e)
                d, d_dir = _down(e, e_dir, kept + (depth - 1) * KEPT, head, head_dir, head_at,
                                 head_sums, tl.where(own_head != 0, own_slot, shared_slot) * C * W,
                                 offsets_sums, (own_slot * depth + depth - 1) * W, stage, omega0,
                                 C, W, WP, ORDER, HEAD_PRECISION)  # fmt: skip
                if hidden is not None:
                    hidden_slot = tl.where(own_hidden != 0, own_slot, shared_slot) * (depth - 1)
                    for done in tl.range(0, depth - 1, num_stages=1, disable_licm=True):
                        below = depth - 2 - done
                        d, d_dir = _down(d, d_dir, kept + below * KEPT, hidden, hidden_dir, hidden_at + below * W * W,
                                         hidden_sums, (hidden_slot + below) * W * W,
                                         offsets_sums, (own_slot * depth + below) * W, stage, omega0,
                                         W, W, WP, ORDER, PRECISION)  # fmt: skip
                if first_sums is not None:
                    x = load_block(coords + coords_at, rows, count, tl.arange(0, DP), D)
                    x_dir = (
                        x
                        if coords_dir is None
                        else load_block(coords_dir + position * D, rows, count, tl.arange(0, DP), D)
                    )
                    first_slot = tl.where(own_first != 0, own_slot, shared_slot)
                    _add_weight_sums(d, d_dir, x, x_dir, first_sums + first_slot * W * D,
                                     stage, coords_dir is not None, W, D, ORDER, FIRST_PRECISION)  # fmt: skip
                if coords_grad is not None:
                    a, a_dir = _back(d, d_dir, first, first_dir, first_at, stage, W, D, DP, ORDER, FIRST_PRECISION)
                    store_block(
                        coords_grad + position * D, rows, count, tl.arange(0, DP), D, a_dir if ORDER == 2 else a
                    )
                tl.debug_barrier()
