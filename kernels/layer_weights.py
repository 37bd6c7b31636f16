"""One layer's weight gradient, left^T right, plus a second such product for the double backward."""

import triton
import triton.language as tl

from mscn_fast.kernels.primitives import add_block, load_block, product


@triton.jit(do_not_specialize=["points", "signals_a_sum", "splits"])
def layer_weights_kernel(
    left: tl.tensor, right: tl.tensor, second_left: tl.tensor, second_right: tl.tensor, weight_sums: tl.tensor,
    right_stride: tl.int64, second_right_stride: tl.int64, sums_stride: tl.int64,
    points: tl.int32, signals_a_sum: tl.int32, splits: tl.int32,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr,
) -> None:  # fmt: skip
    """Each sum covers `signals_a_sum` signals, and `splits` programs share its rows; one makes it deterministic."""
    across, down = tl.cdiv(INPUTS, BLOCK_N), tl.cdiv(OUTPUTS, BLOCK_M)
    job = tl.program_id(0) // (across * down)
    which = (job // splits).to(tl.int64)
    outputs = tl.program_id(0) // across % down * BLOCK_M + tl.arange(0, BLOCK_M)
    columns = tl.program_id(0) % across * BLOCK_N + tl.arange(0, BLOCK_N)
    rows, blocks = tl.arange(0, BLOCK_K), tl.cdiv(points, BLOCK_K)
    total = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for index in range(job % splits, signals_a_sum * blocks, splits):
        signal, start = which * signals_a_sum + index // blocks, tl.cast(index % blocks, tl.int64) * BLOCK_K
        count, at = points - index % blocks * BLOCK_K, (signal * points + start) * OUTPUTS
        factor = load_block(right + signal * right_stride + start * INPUTS, rows, count, columns, INPUTS)
        total = product(tl.trans(load_block(left + at, rows, count, outputs, OUTPUTS)), factor, total, PRECISION)
        if second_right is not None:
            factor = load_block(
                second_right + signal * second_right_stride + start * INPUTS, rows, count, columns, INPUTS
            )
            total = product(
                tl.trans(load_block(second_left + at, rows, count, outputs, OUTPUTS)), factor, total, PRECISION
            )
    add_block(weight_sums + which * sums_stride, outputs, OUTPUTS, columns, INPUTS, total)
