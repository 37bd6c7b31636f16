"""One layer downward, for any width: the adjoint through the weights and the sine below, and its tangent.

Without `c` there is no sine below, and the result is the gradient by the layer's input.
"""

import triton
import triton.language as tl

from mscn_fast.kernels.primitives import add_column_sums, load_block, product, store_block


@triton.jit(do_not_specialize=["points", "private"])
def layer_down_kernel(
    d: tl.tensor, d_dir: tl.tensor, weight: tl.tensor, weight_dir: tl.tensor, c: tl.tensor, bend: tl.tensor,
    below: tl.tensor, below_dir: tl.tensor, offset_sums: tl.tensor,
    weight_stride: tl.int64, below_stride: tl.int64, offset_stride: tl.int64, slots: tl.int64,
    points: tl.int32, private: tl.int32, scale: tl.float32,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, ORDER: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr,
) -> None:  # fmt: skip
    across, down = tl.cdiv(INPUTS, BLOCK_N), tl.cdiv(points, BLOCK_M)
    block, signal = tl.program_id(0) // across % down, (tl.program_id(0) // (across * down)).to(tl.int64)
    start = block.to(tl.int64) * BLOCK_M
    rows, count = tl.arange(0, BLOCK_M), points - block * BLOCK_M
    columns = tl.program_id(0) % across * BLOCK_N + tl.arange(0, BLOCK_N)
    source = (signal * points + start) * OUTPUTS
    a, a_dir = tl.zeros((BLOCK_M, BLOCK_N), tl.float32), tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for first in range(0, OUTPUTS, BLOCK_K):
        inner = first + tl.arange(0, BLOCK_K)
        left = load_block(d + source, rows, count, inner, OUTPUTS)
        right = load_block(weight + signal * weight_stride, inner, OUTPUTS, columns, INPUTS)
        a = product(left, right, a, PRECISION)
        if ORDER == 2:
            a_dir = product(load_block(d_dir + source, rows, count, inner, OUTPUTS), right, a_dir, PRECISION)
        if weight_dir is not None:
            right_dir = load_block(weight_dir + signal * weight_stride, inner, OUTPUTS, columns, INPUTS)
            a_dir = product(left, right_dir, a_dir, PRECISION)
    at = signal * below_stride + start * INPUTS
    if c is not None:
        slope = load_block(c + at, rows, count, columns, INPUTS)
        if ORDER == 2:
            a_dir = (a_dir * slope - a * load_block(bend + at, rows, count, columns, INPUTS)) * scale
        a *= slope * scale
    if below is not None:
        store_block(below + at, rows, count, columns, INPUTS, a)
    if below_dir is not None:
        store_block(below_dir + at, rows, count, columns, INPUTS, a_dir)
    if offset_sums is not None:
        slot = signal * slots + block * private
        add_column_sums(offset_sums + slot * offset_stride, columns, INPUTS, a_dir if ORDER == 2 else a)
