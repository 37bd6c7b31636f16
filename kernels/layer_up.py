"""One layer upward, for any width: product, offset, sine, and with order 2 the tangent as well.

For the network's last layer the same pass turns round: it forms the adjoints and their sums.
Tensors are [signals, rows, width]; a `*_stride` is the distance between signals, 0 where they share.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.primitives import (
    add_column_sums,
    finish_outputs,
    load_block,
    load_row,
    product,
    sincos,
    store_block,
)


@triton.jit(do_not_specialize=["points", "private"])
def layer_up_kernel(
    x: tl.tensor, x_dir: tl.tensor, weight: tl.tensor, weight_dir: tl.tensor, offset: tl.tensor, offset_dir: tl.tensor,
    h: tl.tensor, c: tl.tensor, h_dir: tl.tensor, bend: tl.tensor,
    top: tl.tensor, top_dir: tl.tensor, top_grad: tl.tensor, outputs: tl.tensor, loss_weight: tl.tensor,
    d: tl.tensor, d_dir: tl.tensor, offset_sums: tl.tensor, loss_sums: tl.tensor,
    x_stride: tl.int64, x_dir_stride: tl.int64, weight_stride: tl.int64, offset_stride: tl.int64, top_stride: tl.int64,
    slots: tl.int64, points: tl.int32, private: tl.int32, scale: tl.float32, per_value: tl.float32,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, SINE: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr,
) -> None:  # fmt: skip
    # Neighbouring programs share their rows of x, which the L2 cache then holds.
    across, down = tl.cdiv(OUTPUTS, BLOCK_N), tl.cdiv(points, BLOCK_M)
    block, signal = tl.program_id(0) // across % down, (tl.program_id(0) // (across * down)).to(tl.int64)
    start = block.to(tl.int64) * BLOCK_M
    rows, count = tl.arange(0, BLOCK_M), points - block * BLOCK_M
    columns = tl.program_id(0) % across * BLOCK_N + tl.arange(0, BLOCK_N)
    u, u_dir = tl.zeros((BLOCK_M, BLOCK_N), tl.float32), tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for first in range(0, INPUTS, BLOCK_K):
        inner = first + tl.arange(0, BLOCK_K)
        left = load_block(x + signal * x_stride + start * INPUTS, rows, count, inner, INPUTS)
        right = tl.trans(load_block(weight + signal * weight_stride, columns, OUTPUTS, inner, INPUTS))
        u = product(left, right, u, PRECISION)
        if x_dir is not None:
            left_dir = load_block(x_dir + signal * x_dir_stride + start * INPUTS, rows, count, inner, INPUTS)
            u_dir = product(left_dir, right, u_dir, PRECISION)
        if weight_dir is not None:
            right_dir = tl.trans(load_block(weight_dir + signal * weight_stride, columns, OUTPUTS, inner, INPUTS))
            u_dir = product(left, right_dir, u_dir, PRECISION)
    u = (u + load_row(offset + signal * offset_stride, columns, OUTPUTS)) * scale
    if offset_dir is not None:
        u_dir += load_row(offset_dir + signal * offset_stride, columns, OUTPUTS)
    u_dir *= scale
    y, slope = u, tl.full(u.shape, 1.0, tl.float32)
    if SINE:
        y, slope = sincos(u)
    at = (signal * points + start) * OUTPUTS
    if h is not None:
        store_block(h + at, rows, count, columns, OUTPUTS, y)
        if ORDER > 0:
            store_block(c + at, rows, count, columns, OUTPUTS, slope)
        if ORDER == 2:
            store_block(h_dir + at, rows, count, columns, OUTPUTS, slope * u_dir)
            store_block(bend + at, rows, count, columns, OUTPUTS, y * u_dir)
    else:
        slot = signal * slots + block * private
        a, a_dir = finish_outputs(
            y, slope * u_dir, signal * top_stride + start * OUTPUTS, rows, count, columns, top, top_dir, top_grad,
            outputs, loss_weight, signal, loss_sums, slot * OUTPUTS, per_value, OUTPUTS, ORDER,
        )  # fmt: skip
        if ORDER > 0:
            if SINE:
                a_dir = (a_dir * slope - a * y * u_dir) * scale
                a *= slope * scale
            store_block(d + at, rows, count, columns, OUTPUTS, a)
            if ORDER == 2:
                store_block(d_dir + at, rows, count, columns, OUTPUTS, a_dir)
            if offset_sums is not None:
                add_column_sums(offset_sums + slot * offset_stride, columns, OUTPUTS, a_dir if ORDER == 2 else a)
